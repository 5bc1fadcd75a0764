"""Series for the marginal likelihood: Laplace's with more terms, and Solomon and Cox's."""

from functools import cached_property

import numpy as np

from pmglmm.integration.laplace import elimination
from pmglmm.integration.laplace.integrator import LaplaceIntegrator, LaplaceLikelihood, Mode
from pmglmm.integration.laplace.skewness import sum_cubes
from pmglmm.likelihood.base import COARSE, NOTHING, Evaluation
from pmglmm.problem import Problem

ETA_STEP = 1e-3  # for the fourth derivative, by a central difference of the third
POINT_STEP = 5e-4  # for the gradient of what a series adds, in units of each value
MAX_ROW_PAIRS = 25_000_000  # of the complete correction; a fit then takes a minute or more


class Expansion(LaplaceLikelihood):
    """Laplace's approximation plus `correction`. At the coarse level it is Laplace's alone, so
    that a search sets out from that fit: the series can rise without bound at large variances.
    """

    description: str

    def __init__(self, integrator: LaplaceIntegrator, problem: Problem) -> None:
        super().__init__(integrator, problem)
        pattern, family = integrator.structure.pattern, integrator.family
        size = np.sqrt(np.mean(pattern.z**2, axis=1))[pattern.scale_cell[:, 0]]
        self._units = np.r_[np.ones(problem.x.shape[1]), 1 / size, np.ones(integrator.n_aux)]
        relative = [a.support in ("positive", "unit") for a in family.aux for _ in a.labels]
        self._relative = np.r_[np.zeros(len(self._units) - len(relative)), relative] > 0

    def correction(self, point: np.ndarray, mode: Mode) -> float:
        raise NotImplementedError

    def _correction_at(self, point: np.ndarray) -> float:
        mode = self.mode(point, 1)
        return self.correction(point, mode) if mode.found else np.nan

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        laplace = super().__call__(point, order, level)
        if level == COARSE or not np.isfinite(laplace.value):
            return laplace
        gradient = laplace.gradient
        if order > 0:
            steps = POINT_STEP * np.where(self._relative, point, self._units)
            changes = [
                self._correction_at(point + move) - self._correction_at(point - move)
                for move in np.diag(steps)
            ]
            gradient = gradient + changes / (2 * steps)
        value = laplace.value + self._correction_at(point)
        return Evaluation(value if np.isfinite(value) else -np.inf, gradient, NOTHING)

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        weights = self.problem.response.weights
        return values if weights is None else np.where(weights > 0, weights * values, 0.0)

    def _derivatives(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """Each row's first three, weighted."""
        response, family = self.problem.response, self.integrator.family
        return self._weighted(np.array(family.derivatives(response.y, response.trials, eta, aux)))

    def _fourth(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        above, below = (self._derivatives(eta + step, aux)[2] for step in (ETA_STEP, -ETA_STEP))
        return (above - below) / (2 * ETA_STEP)


class FourthOrder(Expansion):
    """Hunt's (2003) form, Σ l'''' c² / 8, where c is the variance of a row's sum of effects."""

    description = "Laplace's approximation with Hunt's fourth-order term"

    def correction(self, point: np.ndarray, mode: Mode) -> float:
        aux = point[len(point) - self.integrator.n_aux :]
        return float(self._fourth(mode.eta, aux) @ mode.variance**2) / 8


class Complete(FourthOrder):
    """Adds the terms of the same order, Σ_jk l'''_j l'''_k (c_j c_k C_jk / 8 + C_jk³ / 12)."""

    description = "Laplace's approximation with its complete next-order correction"

    @cached_property
    def _turns(self) -> np.ndarray:
        codes = self.integrator.codes
        sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
        if int(sizes.max()) * len(codes) > MAX_ROW_PAIRS:
            raise ValueError(
                f'approximation="complete" sums over pairs of rows: here {len(codes):,} rows times '
                f"the {sizes.max():,} of the largest connected set, and the limit is "
                f'{MAX_ROW_PAIRS:,}. Leave it out, or use approximation="fourth_order".'
            )
        turns = np.full((sizes.max(), len(sizes)), -1)
        turns[np.arange(len(codes)) - (np.cumsum(sizes) - sizes).repeat(sizes), codes[order]] = (
            order
        )
        return turns

    def correction(self, point: np.ndarray, mode: Mode) -> float:
        structure, third, cubes = self.integrator.structure, mode.terms[3], np.zeros(1)
        sum_cubes(
            *(structure.words, elimination.solve.address, elimination.spread.address),
            *(mode.zt, mode.factor, third, len(self._turns), self._turns),
            *(np.empty(structure.n_all + structure.n_rows), cubes),
        )
        chain = (third * mode.variance) @ structure.spread(mode.zt, mode.shift) / 4
        return super().correction(point, mode) + float(chain + cubes[0] / 12)


class SolomonCox(Expansion):
    """The expansion about effects of zero, as Hunt (2003) gives it: to the second derivative, and
    for one intercept with the terms in sd⁴ too.
    """

    description = "Solomon and Cox's expansion about effects of zero"

    def correction(self, point: np.ndarray, mode: Mode) -> float:
        structure, response = self.integrator.structure, self.problem.response
        (eta, scale, aux), factor = self.split(point), structure.new_cells()
        first, second, third = self._derivatives(eta, aux)
        if not elimination.factor(structure.words, mode.zt, second, factor):
            return np.nan
        score = structure.collect(mode.zt, first)
        density = self.integrator.family.log_density(response.y, response.trials, eta, aux)
        value = self._weighted(density).sum() - structure.half_log_det(factor).sum()
        value += score @ structure.solve(factor, score) / 2
        if len(structure.terms) == 1 and structure.terms[0].z is None:
            cross = np.bincount(structure.codes, first) @ np.bincount(structure.codes, third)
            value += scale[0] ** 4 * (cross / 2 + self._fourth(eta, aux).sum() / 8)
        return float(value - mode.values.loglik.sum())


EXPANSIONS = {"fourth_order": FourthOrder, "complete": Complete, "solomon_cox": SolomonCox}
