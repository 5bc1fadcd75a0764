"""The posterior mode of any PyMC model that holds marginal variables."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.bayes.density import ModelDensity
from pmglmm.bayes.graphs.values import current_shape
from pmglmm.bayes.variable import require_marginals, require_pymc
from pmglmm.core.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    DegenerateFitWarning,
    check_choice,
    suggestion,
    warn,
)
from pmglmm.core.markup import without_math
from pmglmm.fitting.optimisation.newton import Optimum, factor_hessian, maximize
from pmglmm.integration.base import TOTAL_TOLERANCE
from pmglmm.pickles import Storable

DECREMENT = 1e-8  # the squared length of the last step, in standard errors
FINEST_LEVEL = 2
# At a bound, a transformed variable runs off until the decrement is met, which leaves it a
# variance near 1 / DECREMENT. This variance puts it within 0.001 standard errors of the bound.
BOUNDARY_VARIANCE = 1e6
# Powers of the variables' precision. The first is the step, in standard errors, of the central
# differences of transforms and deterministics. The second is relative to the largest of such
# differences, and above their rounding error.
STEP_POWER, NO_CHANGE_POWER = 0.25, 0.4


@dataclass(frozen=True, eq=False, repr=False)
class Mode(Storable):
    """A posterior mode with its Laplace covariance, as `find_map` returns it.

    Tables cover the free variables, and deterministics no larger than those together.

    Attributes
    ----------
    logp
        The log of the likelihood times the prior, at the mode.
    converged
        Whether this is a maximum.
    """

    _point: dict[str, np.ndarray]
    _estimate: pd.Series
    _cov: np.ndarray
    logp: float
    converged: bool
    _effects: str

    @property
    def point(self) -> Mapping[str, np.ndarray]:
        """Every free variable and deterministic, by name."""
        return MappingProxyType({name: value.copy() for name, value in self._point.items()})

    @property
    def estimate(self) -> pd.Series:
        """The values, labelled as in ArviZ."""
        return self._estimate.copy()

    @property
    def se(self) -> pd.Series:
        """NaN for a value on a boundary, and for all if there is no maximum."""
        return pd.Series(np.sqrt(self._cov.diagonal()), self._estimate.index, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `estimate`: the inverse of minus the Hessian."""
        return pd.DataFrame(self._cov, self._estimate.index, self._estimate.index, copy=True)

    def summary(self) -> pd.DataFrame:
        """The estimates and their standard errors."""
        return pd.concat([self.estimate, self.se], axis=1)

    def _title(self) -> str:
        effects = "profiled" if self._effects == "fixed" else "integrated"
        state = "" if self.converged else " (NOT CONVERGED)"
        return f"Posterior mode{state}, effects {effects} out; log-density {self.logp:.3f}"

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.summary().to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format)
        return without_math(f"<p>{self._title()}</p>{table}")


def find_map(
    model: Any = None,
    *,
    effects: str = "random",
    start: Mapping[str, Any] | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
) -> Mode:
    """The mode of the posterior density of the variables as declared, with a Laplace covariance.

    As in `pm.find_MAP`, transforms add no Jacobian: a prior on `sd` gives the mode of `sd`, not of
    its logarithm. `effects="fixed"` profiles each cluster's intercept out, and leaves out the
    variables that only `sd` needs. `start` has starting values by name, and `compile_kwargs` go to
    `pytensor.function`.
    """
    check_choice("effects", effects, ("random", "fixed"))
    model = require_pymc(model, "find_map")
    marginals, start = require_marginals(model, "find_map"), _read_start(model, start)
    for marginal in marginals:
        if effects == "fixed" and not marginal.effect_names:
            raise ValueError(
                f'effects="fixed" needs a built-in family, but "{marginal.name}" has the '
                'log-density of its PyMC model. Use effects="random".'
            )
        if effects == "fixed" and (
            marginal.structure.has_z != (False,) or marginal.structure.links
        ):
            raise ValueError(
                f'effects="fixed" needs one intercept as the only effect, but "{marginal.name}" '
                'has slopes or several terms. Use effects="random".'
            )
    density = ModelDensity(model, marginals, effects == "fixed", start)
    optimum = _climb(density, compile_kwargs or {})
    variables = [*density.free, *density.deterministics]
    values = density.reader(variables)(optimum.free)
    point = {x.name: np.array(value) for x, value in zip(variables, values, strict=True)}
    n_free = sum(point[rv.name].size for rv in density.free)
    shown = [x for x in variables if point[x.name].size <= n_free and x.dtype.startswith("float")]
    labels = [label for x in shown for label in element_labels(model, x.name, point[x.name].shape)]
    estimate = np.concatenate([point[x.name].ravel() for x in shown])
    cov = np.full((len(labels), len(labels)), np.nan)
    if optimum.converged:
        cov = _covariance(density, optimum, shown, point, labels)
    else:
        warn(
            "find_map did not converge, so its estimates cannot be trusted. The density may have "
            "no maximum, as with a flat prior on a variable that the data do not identify, or a "
            "prior that is infinite at a bound. Change such priors, or give another start=.",
            ConvergenceWarning,
        )
    series = pd.Series(estimate, labels, name="estimate")
    return Mode(point, series, cov, float(optimum.value), optimum.converged, effects)


def _read_start(model: Any, start: Mapping[str, Any] | None) -> dict[str, Any]:
    """With each value in its variable's shape."""
    if not isinstance(start, Mapping | None):
        raise ValueError('"start" must be a dict of values by name, such as {"sd": 1.0}.')
    free, found = {rv.name: rv for rv in model.free_RVs}, {}
    for name, value in (start or {}).items():
        if name not in free:
            raise ValueError(f'"start" has "{name}", which is not free.{suggestion(name, free)}')
        shape = current_shape(free[name])
        try:
            values = np.asarray(value, dtype=free[name].dtype)
            found[name] = np.array(values if shape is None else np.broadcast_to(values, shape))
        except (TypeError, ValueError):
            raise ValueError(
                f'"start" has {value!r} for "{name}". Give a number, or an array of shape {shape}.'
            ) from None
    return found


def _climb(density: ModelDensity, options: Mapping[str, Any]) -> Optimum:
    """Maximise, and again with a finer rule for as long as that changes the log-likelihood."""
    integrators = [] if density.profiled else [m.integrator() for m in density.marginals]
    readers = [density.reader([m.eta, m.scale, m.aux]) for m in density.marginals if integrators]
    start, guess = density.start, None
    for level in range(FINEST_LEVEL + 1):
        function = density.compile(level, options)
        if not np.isfinite(function(start, 1).value):
            raise ValueError(
                "The log-density is not finite where find_map starts. Give other values as start=; "
                "model.debug() shows which variable is at fault."
            )
        optimum = maximize(function, start, DECREMENT, guess)
        if not optimum.converged:
            return optimum
        error, n_doubtful = 0.0, 0
        for integrator, read in zip(integrators, readers, strict=True):
            levels = (level, level + 1) if integrator.refinable else (0,)
            found = [integrator.by_cluster(*read(optimum.free), order=0, level=k) for k in levels]
            error += abs(found[-1].loglik.sum() - found[0].loglik.sum())
            n_doubtful += found[0].n_doubtful
        if error < TOTAL_TOLERANCE:
            break
        start, guess = optimum.free, optimum.hessian
    if n_doubtful or not error < TOTAL_TOLERANCE:
        warn(
            f"The log-likelihood may be further than {TOTAL_TOLERANCE} from the exact integral: a "
            f"finer rule moved it by {error:.2g}, and {n_doubtful} clusters are in doubt. Look for "
            "extreme responses, weights or predictors.",
            AccuracyWarning,
        )
    return optimum


def _differences(density: ModelDensity, variables: Sequence[Any], optimum: Optimum) -> Any:
    """For each coordinate in turn, the derivatives of the variables, joined."""
    read, free = density.reader(variables), optimum.free
    se = np.linalg.norm(factor_hessian(optimum.hessian).root, axis=1)
    sizes = np.minimum(se, np.maximum(np.abs(free), 1.0))  # at a bound, `se` is vast
    for step in np.diag(density.precision**STEP_POWER * sizes):
        pairs = zip(read(free + step), read(free - step), strict=True)
        yield np.concatenate([np.ravel(up - down) for up, down in pairs]) / (2 * step.sum())


def _covariance(
    density: ModelDensity,
    optimum: Optimum,
    shown: list[Any],
    point: dict[str, Any],
    labels: list[str],
) -> np.ndarray:
    """By the delta method, which at a mode equals inverting the Hessian of the declared values."""
    root = factor_hessian(optimum.hessian).root
    jacobian = np.array(list(_differences(density, shown, optimum))).T
    stuck = np.zeros(len(root), dtype=bool)
    for rv, place in zip(density.free, density.places, strict=True):
        if density.model.rvs_to_transforms[rv] is not None:
            stuck[place] = (root[place] ** 2).sum(axis=1) > BOUNDARY_VARIANCE
    cov = (spread := jacobian @ root) @ spread.T
    # A value is on the boundary if the coordinates that ran off give it most of its variance.
    bounded = ((jacobian[:, stuck] @ root[stuck]) ** 2).sum(axis=1) > cov.diagonal() / 2
    if stuck.any():
        warn(
            f"The mode is on a boundary for {_listed(labels, bounded) or 'a bounded variable'}, "
            "where no normal approximation holds. Use pm.sample, or a prior that vanishes at the "
            "bound, such as Gamma(2, rate) for an sd.",
            DegenerateFitWarning,
        )
        cov[bounded] = cov[:, bounded] = np.nan
    if density.profiled:
        n_free = sum(point[rv.name].size for rv in density.free)
        absorbed = _absorbed(density, optimum)
        moves = jacobian[:n_free] != 0
        named = moves[:, absorbed].any(axis=1) & ~moves[:, ~absorbed].any(axis=1)
        if named.any():
            warn(
                f"{_listed(labels, named)} acts alike on all rows of a cluster, so the clusters' "
                "intercepts absorb it, and its estimate only repeats its prior. Leave it out, or "
                'use effects="random".',
                DegenerateFitWarning,
            )
    return cov


def _absorbed(density: ModelDensity, optimum: Optimum) -> np.ndarray:
    """The coordinates that move `eta` between clusters, and never within one."""
    between, within = np.zeros((2, len(optimum.free)), dtype=bool)
    no_change = density.precision**NO_CHANGE_POWER
    for marginal in density.marginals:
        codes = marginal.read()[1][0].codes
        for i, d_eta in enumerate(_differences(density, [marginal.eta], optimum)):
            least, one_row = no_change * np.abs(d_eta).max(), np.empty(codes.max() + 1)
            one_row[codes] = d_eta
            between[i] |= np.ptp(d_eta) > least
            within[i] |= np.abs(d_eta - one_row[codes]).max() > least
    return between & ~within


def _listed(labels: list[str], chosen: np.ndarray) -> str:
    return ", ".join(labels[i] for i in np.flatnonzero(chosen))


def element_labels(model: Any, name: str, shape: tuple[int, ...]) -> list[str]:
    """As ArviZ writes them: `sd`, `coef[age]`, `b[0, 1]`."""
    if not shape:
        return [name]
    dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
    axes = [model.coords.get(dim) or range(n) for dim, n in zip(dims, shape, strict=True)]
    return [f"{name}[{', '.join(map(str, cell))}]" for cell in itertools.product(*axes)]
