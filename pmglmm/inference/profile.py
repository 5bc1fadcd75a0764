"""The highest likelihood at which chosen values are held, and the intervals that follow from it.

A stiff spring pulls each chosen value towards its target. Wherever it settles, the rest are at
their best, so the point lies exactly on the profile, and the spring's force is the profile's slope.
That serves any value in any coordinates, on a boundary too.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmglmm.core.errors import ConvergenceWarning, warn
from pmglmm.fitting import dispatch
from pmglmm.fitting.diagnosis.boundaries import value_bounds
from pmglmm.fitting.diagnosis.doubts import IMMENSE_SD
from pmglmm.fitting.optimisation.blocks import CoordinateMap
from pmglmm.fitting.optimisation.coordinates import build_coordinates, coef_units, value_units
from pmglmm.fitting.optimisation.newton import maximize, tether
from pmglmm.fitting.optimisation.objective import Objective
from pmglmm.inference.fitted import Fitted
from pmglmm.integration.base import Evaluation

# Over the square of the distance from the estimate, where the profile's own is 4. Values curve in
# the coordinates, so a stiffer spring makes a sharper curve for Newton's method to follow.
STIFFNESS, GRID_STIFFNESS = 100.0, 4000.0
DIFFERENCE_STEP = 1e-8  # short, since a correlation turns sharply where an sd is near zero
TOLERANCE = 1e-5  # of the Newton decrement
ROOT_TOLERANCE = 2e-3  # of the signed root, from where one more Newton step leaves its square
MAX_POINTS = 40
MAX_FAILURES = 4
APPROACH = 0.9  # the share of the way to a bound that one step may go
STANDS_FOR_INFINITY = 1e5  # where a family's parameter has run there, as `alpha` can
GROWTH = 3.0  # of the distance from the estimate, from one point to the next
FURTHEST = 1e3  # times the first step; a profile that is still high there has no limit
INSIDE = 1e-4  # a share of the first step, within which a point stands for a bound
HIGHER = 0.02  # a gain over the estimate's log-likelihood that is no error of quadrature
# Near a singular covariance a search can stop at a lower peak, so limits there are checked.
NEARLY_SINGULAR = 0.05  # an eigenvalue of the effects' correlations, or an sd in its steps
N_RESTARTS = 2
LOWER = 5e-3  # a smaller drop at the same place that shows a higher peak


class _RanAway(Exception):
    """Ends a search that has left for an infinite `sd`, where steps are slow and gain little."""


class Point(NamedTuple):
    values: np.ndarray
    drop: float  # of the log-likelihood from its maximum; NaN if it was not found
    gradient: np.ndarray  # of the drop, in the values that were held


def _curvature(block: CoordinateMap, free: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The Hessian of a weighted sum of a block's values, by differences."""
    moved = free + DIFFERENCE_STEP * np.eye(len(free) + 1, len(free), -1)
    here, *there = (weights @ block(one).d_values for one in moved)
    return (np.array(there) - here) / DIFFERENCE_STEP


class Profile:
    """Under MAP it is of the posterior density. A REML fit is first made again by ML."""

    def __init__(self, fitted: Fitted, on_point: Callable[[], None] = lambda: None) -> None:
        fitted.problem.response.need_true_likelihood("A profile")
        fitted.need_random("A profile", 'Use method="wald".')
        problem, family, estimate = fitted.problem, fitted.family, fitted.estimate
        if estimate.options.approximation is not None:
            raise ValueError(
                f'approximation="{estimate.options.approximation}" has no profile. Use '
                'method="wald" or "bootstrap".'
            )
        if estimate.method == "REML":
            estimate = dispatch.estimate(problem, family, replace(estimate.options, reml=False))
        self.estimate, self.bounds = estimate, value_bounds(estimate)
        coordinates = build_coordinates(problem, family, self.bounds if estimate.prior else None)
        self.objective = Objective(fitted.integrator.over(problem), coordinates, estimate.prior)
        self.values = np.nan_to_num(estimate.values, posinf=STANDS_FOR_INFINITY)
        self.top = estimate.loglik + (estimate.log_prior or 0.0)

        slices, unit = estimate.parameters.slices, family.eta_scales(problem.response)
        self.units = np.full(len(self.values), unit[0])
        per_unit = np.linalg.norm(problem.basis.to_coef, axis=1)
        self.units[slices["coef"]] = coef_units(problem, unit) * per_unit
        for term, (_, places) in zip(problem.terms, estimate.parameters.term_places(), strict=True):
            self.units[places] = value_units(term, unit)
        se = np.sqrt(estimate.covariance.diagonal())
        self.steps = np.where(se > 0, se, 0.1 * np.maximum(self.units, np.abs(self.values)))
        self._sd = slices["sd"]
        self._limits: dict[tuple[int, int, float], float] = {}
        self._on_point = on_point
        self._endless = family.latent_noise

    def _start(self, near: np.ndarray, places: list[int], targets: np.ndarray) -> np.ndarray:
        """Coordinates with the targets met, the coefficients moved along, and no bound touched."""
        values, covariance = near.copy(), np.nan_to_num(self.estimate.covariance)
        coef = self.estimate.parameters.slices["coef"]
        steps = self.steps[places]
        inner = covariance[np.ix_(places, places)] / np.outer(steps, steps)
        pull = np.linalg.pinv(inner) @ ((targets - near[places]) / steps)
        values[coef] += covariance[coef, places] / steps @ pull
        values[places] = targets
        margin = np.minimum(INSIDE * self.steps, INSIDE * self.units)
        values = np.clip(values, self.bounds[0] + margin, self.bounds[1] - margin)
        for aux in self.estimate.parameters.aux:
            if aux.support == "ordered":
                own = np.isin(self.estimate.parameters.full_labels, aux.labels)
                if (np.diff(values[own]) <= 0).any():
                    values[own] = near[own] + (targets - near[places])[own[places]].mean()
        return self.objective.coordinates.free(values)

    def at(
        self, places: list[int], targets: np.ndarray, near: np.ndarray, stiffness: np.ndarray
    ) -> Point:
        """The point of the profile that springs reach, starting from the values `near`."""
        coordinates = self.objective.coordinates
        curved = [
            (block, own, held[:, None] == places)
            for i, (block, own, held) in enumerate(coordinates.blocks)
            if set(held) & set(places) and not (block.linear and (i == 0 or block.size == 1))
        ]

        def pulled(free: np.ndarray, order: int) -> Evaluation:
            mapped = coordinates(free)
            if self._runs_away(mapped.values / 2):
                raise _RanAway(mapped.values)
            value, gradient, hessian, n_doubtful = self.objective(free, order)
            gap, jacobian = mapped.values[places] - targets, mapped.d_values[places]
            if hessian.size:
                hessian = hessian - jacobian.T * stiffness @ jacobian
                for block, own, chosen in curved:
                    hessian[own, own] -= _curvature(block, free[own], chosen @ (stiffness * gap))
                hessian = (hessian + hessian.T) / 2
            value, gradient = value - stiffness @ gap**2 / 2, gradient - stiffness * gap @ jacobian
            return Evaluation(value, gradient, hessian, n_doubtful)

        self._on_point()
        start = self._start(near, places, targets)
        ridge = coordinates.of_effects & bool(self.estimate.unidentified)
        try:
            optimum = maximize(tether(pulled, start, ridge), start, TOLERANCE)
        except _RanAway as left:
            return Point(left.args[0], math.nan, np.zeros(len(places)))
        values = np.nan_to_num(coordinates(optimum.free).values)
        gap = values[places] - targets
        # Afresh: where the values curve, the search's last step stretches the springs unseen.
        there = self.objective(optimum.free, 0).value if optimum.converged else math.nan
        return Point(values, self.top - there, -stiffness * gap)

    def limit(self, place: int, side: int, root: float) -> float:
        """Where, below (-1) or above (1), twice the drop is the square of `root`."""
        if (key := (place, side, root)) not in self._limits:
            self._limits[key] = self._find_limit(*key)
        return self._limits[key]

    def _find_limit(self, place: int, side: int, root: float) -> float:
        centre, step = self.values[place], self.steps[place]
        bound = float(self.bounds[(side + 1) // 2, place])
        edge, furthest = abs(bound - centre), FURTHEST * max(step, self.units[place])
        if place in self.estimate.unidentified:
            return math.nan
        if np.isnan(self.estimate.covariance).all() and not self.estimate.converged:
            return self._give_up(place, "has no maximum to start from")
        if edge <= INSIDE * step or self.estimate.values[place] == bound:
            return bound
        if any(self.limit(sd, -1, root) == 0 for sd in self._sds_of(place)):
            return bound  # an effect that may be absent may have any correlation
        # Distances from the estimate: the limit lies between `inner` and `outer`.
        inner, outer, wanted = 0.0, edge, root * step
        near, inside, force, found, n_failed = self.values, self.values, 0.0, 0.0, 0
        for _ in range(MAX_POINTS):
            if math.isfinite(edge):
                wanted = min(wanted, inner + APPROACH * (edge - inner))
            span = min(wanted, edge - wanted)
            # A profile that is flat and then steep curves as if its limit were nearer.
            stiffness = STIFFNESS * max(1 / (span * wanted), (force / max(found, root) / 2) ** 2)
            aim = centre + side * (wanted + np.clip(force / stiffness, 0.0, span / 2))
            point = self.at([place], np.array([aim]), near, np.array([stiffness]))
            if 2 * point.drop > (root - ROOT_TOLERANCE) ** 2:  # it would set or cap the limit
                point = self._verified(point, place, aim, stiffness, inside)
            if point.drop < -HIGHER:
                return self._give_up(place, "rises above the estimate, which is not the maximum")
            if math.isnan(point.drop):
                n_failed += not self._runs_away(point.values)
                if n_failed > MAX_FAILURES:
                    break
                wanted = (inner + wanted) / 2
                continue
            reached, force = side * (point.values[place] - centre), side * point.gradient[0]
            found, near = math.sqrt(max(2 * point.drop, 0.0)), point.values
            newton = reached + (root - found) * found / force if force > 0 else math.inf
            if abs(found - root) < ROOT_TOLERANCE and force > 0:
                return centre + side * min(newton, edge)
            inner, outer = (inner, reached) if found > root else (reached, outer)
            inside = inside if found > root else near
            if outer == edge and (
                edge - inner < 10 * INSIDE * min(step, self.units[place])
                or inner > furthest
                or (math.isinf(edge) and self._runs_away(near))
            ):
                return bound
            if outer - inner < ROOT_TOLERANCE**2 * span:
                break  # a profile has no jump, so one side of this one is false
            wanted = min(newton, GROWTH * max(reached, wanted))
            if wanted <= inner or (wanted >= outer and outer < edge):
                wanted = min((inner + outer) / 2, GROWTH * max(reached, step))
        return self._give_up(place, "could not be followed")

    def _is_nearly_singular(self, values: np.ndarray) -> bool:
        """Only several effects count, since a lone `sd` has one way to be zero."""
        for term, places in self.estimate.parameters.term_places():
            unit_sds = np.append(np.ones(term.n_sizes), values[places[term.n_sizes :]])
            if term.pairs and np.linalg.eigvalsh(term.matrix(unit_sds))[0] < NEARLY_SINGULAR:
                return True
        small = (values < NEARLY_SINGULAR * self.steps)[self._sd]
        return len(small) > 1 and bool(small.any())

    def _restarts(self, near: np.ndarray) -> Iterator[np.ndarray]:
        """Values well inside their range: without correlations, and then with scattered ones."""
        rng = np.random.default_rng(0)
        for i in range(N_RESTARTS):
            values = near.copy()
            values[self._sd] = np.maximum(self.values, self.steps)[self._sd]
            for term, places in self.estimate.parameters.term_places():
                corr, n = places[term.n_sizes :], len(term.names)
                values[corr] = (i > 0) * rng.uniform(*term.corr_range, len(corr)) / n
            yield values

    def _verified(
        self, point: Point, place: int, aim: float, stiffness: float, inside: np.ndarray
    ) -> Point:
        """The best point for the same spring, from other starts too if `point` is open to doubt."""
        if not (self._is_nearly_singular(self.values) or self._is_nearly_singular(point.values)):
            return point

        def cost(one: Point) -> float:
            return one.drop + stiffness * (one.values[place] - aim) ** 2 / 2

        for start in (inside, *self._restarts(point.values)):
            rival = self.at([place], np.array([aim]), start, np.array([stiffness]))
            point = rival if cost(rival) < cost(point) - LOWER else point
        return point

    def _sds_of(self, place: int) -> list[int]:
        """For a correlation, the places of each `sd` without which it means nothing."""
        return [
            int(places[i])
            for term, places in self.estimate.parameters.term_places()
            for i, zero in enumerate(np.eye(term.n_sizes, dtype=bool))
            if place in places[term.n_sizes :][term.undefined(zero)]
        ]

    def _runs_away(self, values: np.ndarray) -> bool:
        """Whether an `sd` is so large that all could grow further together at no cost."""
        return self._endless and bool((values > IMMENSE_SD * self.units)[self._sd].any())

    def _give_up(self, place: int, why: str) -> float:
        warn(
            f"The profile of {self.estimate.parameters.full_labels[place]} {why}, so a limit is "
            "NaN. Simplify the model, or use a prior, with fit_map() or sample().",
            ConvergenceWarning,
        )
        return math.nan

    def grid(self, places: list[int], axes: Sequence[np.ndarray]) -> np.ndarray:
        """At each node of a grid over the values: those that were reached, and then the drop."""
        stiffness = GRID_STIFFNESS / np.array([np.ptp(axis) / 2 for axis in axes]) ** 2
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        points = [
            self.at(places, at, self.values, stiffness) for at in nodes.reshape(-1, len(axes))
        ]
        found = [[*point.values[places], np.maximum(point.drop, 0.0)] for point in points]
        return np.reshape(found, (*nodes.shape[:-1], -1))
