"""Series for the marginal likelihood: Laplace's with more terms, and Solomon and Cox's."""

from functools import cached_property

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.integration.base import COARSE, NOTHING, Evaluation
from pmglmm.integration.laplace.integrator import LaplaceIntegrator, LaplaceLikelihood
from pmglmm.integration.laplace.passes.rows import series
from pmglmm.integration.laplace.workspace import JointMode

POINT_STEP = 5e-4  # for the gradient of what a series adds, in units of each value
BATCH_CELLS = 50_000  # pairs of rows at a time, which then stay in the cache
MAX_ROW_PAIRS = 25_000_000  # of the complete correction; a fit then takes a minute or more


class Expansion(LaplaceLikelihood):
    """Laplace's approximation plus `correction`. At the coarse level it is Laplace's alone, so
    that a search sets out from that fit: the series can rise without bound at large variances.
    """

    description: str

    def __init__(self, integrator: LaplaceIntegrator, problem: Problem) -> None:
        super().__init__(integrator, problem)
        structure, family = integrator.structure, integrator.family
        size = np.sqrt(np.mean(structure.z**2, axis=1))[structure.scale_cell[:, 0]]
        self._units = np.r_[np.ones(problem.x.shape[1]), 1 / size, np.ones(integrator.n_aux)]
        relative = [a.bounds[0] == 0 for a in family.aux for _ in a.labels]
        self._relative = np.r_[np.zeros(len(self._units) - len(relative)), relative] > 0

    def correction(self, point: np.ndarray, mode: JointMode) -> float:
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

    def _derivatives(self, eta: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Each row's weighted log-density, less its constant, and its first four."""
        aux = point[len(point) - self.integrator.n_aux :]
        return self.integrator.rows.evaluate(series, eta[None], aux)


class FourthOrder(Expansion):
    """Hunt's (2003) form, Σ l'''' c² / 8, where c is the variance of a row's sum of effects."""

    description = "Laplace's approximation with Hunt's fourth-order term"

    def correction(self, point: np.ndarray, mode: JointMode) -> float:
        fourth = self._derivatives(mode.eta[0], point)[4]
        return float(fourth @ mode.variance**2) / 8


class Complete(FourthOrder):
    """Adds the terms of the same order, Σ_jk l'''_j l'''_k (c_j c_k C_jk / 8 + C_jk³ / 12)."""

    description = "Laplace's approximation with its complete next-order correction"

    @cached_property
    def _turns(self) -> np.ndarray:
        """All the rows, in turns that have one of each set, or -1: (n_turns, n_sets)."""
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

    def _cubes(self, mode: JointMode, third: np.ndarray, turns: np.ndarray) -> float:
        """C is zero between sets, so one solve gives a column of it for each of them."""
        structure, (turn, own) = self.integrator.structure, np.nonzero(turns >= 0)
        rows, columns = turns[turn, own], np.zeros((len(turns), structure.n_all))
        columns[turn, structure.design.place[:, rows]] = mode.zt[:, rows] * np.cbrt(third[rows])
        c = structure.spread(mode.zt, structure.solve(mode.factor, columns))
        return np.einsum("tk,tk,tk->k", c, c, c) @ third

    def correction(self, point: np.ndarray, mode: JointMode) -> float:
        structure, turns = self.integrator.structure, self._turns
        third = self._derivatives(mode.eta[0], point)[3]
        step = max(BATCH_CELLS // structure.n_rows, 1)
        cubes = sum(
            self._cubes(mode, third, turns[t : t + step]) for t in range(0, len(turns), step)
        )
        chain = mode.skew[0] @ structure.spread(mode.zt, mode.shift) / 2
        return super().correction(point, mode) + float(chain + cubes / 12)


class SolomonCox(Expansion):
    """The expansion about effects of zero, as Hunt (2003) gives it: to the second derivative, and
    for one intercept with the terms in sd⁴ too.
    """

    description = "Solomon and Cox's expansion about effects of zero"

    def correction(self, point: np.ndarray, mode: JointMode) -> float:
        structure, (eta, scale, _) = self.integrator.structure, self.split(point)
        density, first, second, third, fourth = self._derivatives(eta, point)
        if not structure.factor(mode.zt, second, factor := structure.new_cells()):
            return np.nan
        score = structure.collect(mode.zt, first)
        value = np.sum(density + self.integrator.rows.constant()) - structure.half_log_det(factor)
        value += score @ structure.solve(factor, score) / 2
        if len(structure.terms) == 1 and structure.terms[0].z is None:
            cross = np.bincount(structure.codes, first) @ np.bincount(structure.codes, third)
            value += scale[0] ** 4 * (cross / 2 + fourth.sum() / 8)
        return float(value - mode.values.loglik.sum())


EXPANSIONS = {"fourth_order": FourthOrder, "complete": Complete, "solomon_cox": SolomonCox}
