"""Quadrature over the few latent variables of effects that have a reduced rank.

A row's loadings zΛ depend on the parameters, so they cannot be a column of data. Each is a further
predictor instead, in which the kernel gives a gradient, and so is each latent variable.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pmglmm.compiler.expressions import Density, substitute, variable
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.families.wrapper import Wrapper
from pmglmm.integration.base import ClusterValues, Effects, Integrator
from pmglmm.integration.multivariate.integrator import MultivariateIntegrator


@dataclass(frozen=True)
class Loaded(Wrapper):
    """Its predictors are those of `inner`, then `rank` loadings, and then the latent variables.

    It serves integration alone.
    """

    rank: int
    moved: int  # the predictor that gains the sum of their products

    logp = in_support = mean = variance = cdf = sample = start = None  # type: ignore[assignment]

    @property
    def predictor_names(self) -> tuple[str, ...]:
        more = (f"{kind} {a}" for kind in ("loading", "latent") for a in range(self.rank))
        return (*self.inner.predictor_names, *more)

    @property
    def aux(self):  # type: ignore[no-untyped-def]
        return self.inner.aux

    @property
    def log_concave(self) -> bool:
        return self.inner.log_concave

    @property
    def density(self) -> Density:
        return _loaded(self.inner.density, self.rank, self.moved)

    @property
    def blocks(self) -> tuple[Density, ...]:
        return tuple(_loaded(block, self.rank, self.moved) for block in self.inner.blocks)

    def side(self, y: np.ndarray, **columns: np.ndarray) -> np.ndarray:
        return np.zeros(len(y))  # loadings have either sign

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        return self.inner.max_step(total_trials)


@cache
def _loaded(density: Density, rank: int, moved: int) -> Density:
    loadings, latent = (
        [variable(f"{kind}[{a}]") for a in range(rank)] for kind in ("load", "latent")
    )
    eta = density.predictors[moved]
    whole = sum((one * other for one, other in zip(loadings, latent, strict=True)), eta)
    (expression,) = substitute([density.expression], [(eta, whole)])
    return replace(
        density, expression=expression, predictors=(*density.predictors, *loadings, *latent)
    )


class LowRankIntegrator(Integrator):
    """The terms have the same clusters, and all their effects are in one predictor."""

    def __init__(
        self,
        response: Response,
        terms: tuple[ClusterTerm, ...],
        family: Family,
        n_nodes: int | None,
    ) -> None:
        self.response, self.terms, self.family = response, terms, family
        self.codes, self.labels = terms[0].codes, terms[0].labels
        self._z = np.hstack([term.columns for term in terms])
        self._rows = [np.flatnonzero(column) for column in self._z.T]
        sizes = np.cumsum([(0, 0), *((t.n_effects, t.covariance.rank) for t in terms)], axis=0)
        cells = (
            first[:, None] + t.covariance.cells for first, t in zip(sizes, terms, strict=False)
        )
        self._cells, self._ends, rank = np.hstack(list(cells)), sizes[1:, 0], int(sizes[-1, 1])
        self._rank, first = rank, family.n_predictors + rank

        names, places = tuple(map(str, range(rank))), tuple(range(first, first + rank))
        latent = ClusterTerm(
            "latent", self.codes, self.labels, None, names, "diag", predictors=places
        )
        loaded = Loaded(family.link, family, rank, terms[0].predictor_of_effects[0])
        self._inner = inner = MultivariateIntegrator(response, (latent,), loaded, n_nodes)
        self.description, self.refinable = inner.description, inner.refinable
        self.has_coarse = inner.has_coarse

    def _prepare(
        self, eta: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inner `eta` and scale, and the factor that takes its effects to ours.

        The latent variables take the size of the loadings, from which the rule sets its steps.
        """
        factor = np.zeros((self._z.shape[1], self._rank))
        factor[*self._cells] = scale
        loadings = self._z @ factor
        size = float(np.sqrt(np.square(loadings).sum(axis=1).max())) or 1.0
        wide = np.column_stack(
            [np.reshape(eta, (len(loadings), -1)), loadings / size, 0 * loadings]
        )
        return wide, np.full(self._rank, size), factor / size

    def by_cluster(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, *, order: int = 1, level: int = 0
    ) -> ClusterValues:
        wide, size, _ = self._prepare(eta, scale)
        found = self._inner.by_cluster(wide, size, aux, order=order, level=level)
        if not order:
            return found
        d_wide, n = found.d_eta.reshape(wide.shape), self.family.n_predictors
        d_scale = np.empty((len(self.labels), self._cells.shape[1]))
        for out, (i, a) in zip(d_scale.T, self._cells.T, strict=True):
            rows = self._rows[i]
            out[:] = np.bincount(self.codes[rows], self._z[rows, i] * d_wide[rows, n + a], len(out))
        return found._replace(d_eta=d_wide[:, :n].reshape(np.shape(eta)), d_scale=d_scale / size[0])

    def _by_term(self, values: np.ndarray) -> list[np.ndarray]:
        """Split the columns, and put each term's clusters in its own order."""
        parts = np.split(values, self._ends[:-1], axis=1)
        for term, part in zip(self.terms, parts, strict=True):
            part[term.codes] = part[self.codes]
        return parts

    def effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> list[Effects]:
        wide, size, factor = self._prepare(eta, scale)
        (latent,) = self._inner.effects(wide, size, aux)
        variance = np.sum(factor @ self._inner.covariances(wide, size, aux) * factor, axis=2)
        found = (latent.mode @ factor.T, latent.mean @ factor.T, np.sqrt(np.maximum(variance, 0)))
        return [Effects(*parts) for parts in zip(*map(self._by_term, found), strict=True)]

    def survey_effects(self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray) -> None:
        self._inner.survey_effects(*self._prepare(eta, scale)[:2], aux)

    def sample_effects(
        self, eta: np.ndarray, scale: np.ndarray, aux: np.ndarray, rng: np.random.Generator
    ) -> list[np.ndarray]:
        wide, size, factor = self._prepare(eta, scale)
        return self._by_term(self._inner.sample_effects(wide, size, aux, rng)[0] @ factor.T)
