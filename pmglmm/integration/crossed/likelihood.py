"""Quadrature over the largest factor, and Laplace's approximation over the other effects.

With q(b) the quadrature's log-likelihood given those effects b = Λu, S = -q'' and H = I + ΛᵀSΛ:

    loglik = q(Λu) - uᵀu / 2 - log det H / 2,   at the u that maximises the first two terms
"""

import numpy as np
from scipy import sparse

from pmglmm.core.problem import Problem
from pmglmm.integration.base import COARSE, NOTHING, Evaluation, Integrator, Likelihood
from pmglmm.integration.crossed.differences import LEVEL, Differences, Point
from pmglmm.integration.crossed.given import GivenEffects

MAX_DENSE = 5_000  # effects in one matrix, of which there are five: 1 GB
MAX_WORK = 200_000_000  # rows times the other effects that one cluster meets: ten minutes or so
MAX_STEPS, MAX_HALVINGS = 50, 20
# Newton decrements. Below the first, the rule's own error hides the gain of a step.
TRUSTED, SETTLED = 1e-4, 1e-10
STILL_GOOD = 0.05  # an old S serves for as long as each step cuts the decrement by this ratio
REMEDY = "Leave it out, or use sample(), which is exact."


class SetBlocks:
    """Matrices over the given effects as one padded block per independent set of clusters."""

    def __init__(self, sets: np.ndarray) -> None:
        counts, order = np.bincount(sets), np.argsort(sets, kind="stable")
        self.shape = (len(counts), int(counts.max()), int(counts.max()))
        if np.prod(self.shape, dtype=float) > MAX_DENSE**2:
            raise ValueError(
                f'approximation="quadrature" needs dense matrices of {counts.max():,} effects '
                f"here, and the limit is the memory of one of {MAX_DENSE:,}. {REMEDY}"
            )
        self.column = np.empty_like(sets)
        self.column[order] = np.arange(len(sets)) - (np.cumsum(counts) - counts).repeat(counts)
        self.row = sets * self.shape[1] + self.column

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.row[rows] * self.shape[1] + self.column[columns]

    def padded(self, matrix: sparse.coo_array) -> sparse.csr_array:
        size = self.shape[0] * self.shape[1]
        return sparse.csr_array(
            (matrix.data, tuple(self.row[one] for one in matrix.coords)), (size, size)
        )

    def product(self, left: sparse.csr_array, blocks: np.ndarray) -> np.ndarray:
        """Transposed, so that a second one multiplies from the other side."""
        return (left @ blocks.reshape(-1, self.shape[1])).reshape(self.shape).mT

    def apply(self, blocks: np.ndarray, vector: np.ndarray) -> np.ndarray:
        padded = np.zeros((*self.shape[:2], 1))
        padded.flat[self.row] = vector
        return (blocks @ padded).flat[self.row]


class CrossedLikelihood(Likelihood):
    """Its coarse level is Laplace's approximation alone. Each search for the mode starts from the
    last, so it serves one thread.
    """

    def __init__(self, laplace: Integrator, problem: Problem, given: GivenEffects) -> None:
        super().__init__(laplace, problem)
        self._laplace, self._given = laplace.over(problem), given
        sets = np.empty(given.design.size, np.int64)
        for places in given.design.places:
            sets[places] = laplace.codes
        self._blocks = SetBlocks(sets)
        self._differences: Differences | None = None
        self._u, self._information = np.zeros(len(sets)), NOTHING

    def _factor(self, scale: np.ndarray) -> sparse.coo_array:
        """Λ of all the given effects."""
        blocks = [
            sparse.kron(sparse.eye_array(len(places)), covariance.cholesky(scale[own]))
            for covariance, places, own in self._given.terms
        ]
        return sparse.coo_array(sparse.block_diag(blocks))

    def _find_information(self, point: Point) -> np.ndarray:
        if self._differences is None:
            self._differences = Differences(self._given, point)
            if self._differences.n_turns * len(point[0]) > MAX_WORK:
                raise ValueError(
                    f'approximation="quadrature" passes over the {len(point[0]):,} rows for each '
                    f"of the {self._differences.n_turns:,} other effects that one cluster meets, "
                    f"and the limit of their product is {MAX_WORK:,}. {REMEDY}"
                )
        information = np.zeros(self._blocks.shape)
        for rows, columns, values in self._differences.information(point):
            np.add.at(information.reshape(-1), self._blocks.cells(rows, columns), values)
        return (information + information.mT) / 2

    def _precision(self, factor: sparse.csr_array) -> np.ndarray:
        product = self._blocks.product
        return product(factor.T, product(factor.T, self._information)) + np.eye(
            self._blocks.shape[1]
        )

    def _find_mode(self, point: Point, factor: sparse.coo_array) -> np.ndarray:
        """By damped Newton steps. It raises LinAlgError if there is none."""
        (eta, scale, aux), design, padded = point, self._given.design, self._blocks.padded(factor)

        def joint(u: np.ndarray) -> tuple[float, np.ndarray]:
            found = self._given(design.add(eta, factor @ u), scale, aux, LEVEL)
            return found.loglik - u @ u / 2, factor.T @ design.collect(found.d_eta) - u

        u, inverse, previous, stale = self._u, None, np.inf, not self._information.size
        value, gradient = joint(u)
        for _ in range(MAX_STEPS if np.isfinite(value) else 0):
            if stale:
                self._information = self._find_information(
                    (design.add(eta, factor @ u), scale, aux)
                )
            if stale or inverse is None:
                inverse = np.linalg.inv(self._precision(padded))
            step = self._blocks.apply(inverse, gradient)
            if not step @ gradient >= 0:  # H is not definite here
                step = gradient
            decrement = step @ gradient
            if decrement < SETTLED or (stale and previous / 2 < decrement < TRUSTED):
                return u + step
            for fraction in 0.5 ** np.arange(MAX_HALVINGS):
                there, slope = joint(u + fraction * step)
                if there > value - TRUSTED:
                    u, value, gradient = u + fraction * step, there, slope
                    break
            stale, previous = not decrement < STILL_GOOD * previous, decrement
        self._information = NOTHING
        raise np.linalg.LinAlgError

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        if level == COARSE:
            return self._laplace(point, order, level)
        try:
            return self._evaluate(self.split(point), order)
        except np.linalg.LinAlgError:
            return Evaluation(-np.inf, np.zeros(len(point)), NOTHING)

    def _evaluate(self, point: Point, order: int) -> Evaluation:
        (eta, scale, aux), design, blocks = point, self._given.design, self._blocks
        factor = self._factor(scale)
        u, padded = self._find_mode(point, factor), blocks.padded(factor)
        point = (design.add(eta, factor @ u), scale, aux)
        self._u, self._information = u, self._find_information(point)
        found, precision = self._given(*point, LEVEL), self._precision(padded)
        half_log_det = np.log(np.linalg.cholesky(precision).diagonal(axis1=1, axis2=2)).sum()
        value = float(found.loglik - u @ u / 2 - half_log_det)
        if not (order and np.isfinite(value)):
            return Evaluation(value if np.isfinite(value) else -np.inf, np.empty(0), NOTHING)

        # The determinant changes with the parameters through S, and through the mode, by `shift`.
        differences, inverse = self._differences, np.linalg.inv(precision)
        assert differences is not None
        covariance = blocks.product(padded, blocks.product(padded, inverse)).ravel()
        total = differences.d_trace(point, lambda *cells: covariance[blocks.cells(*cells)]) / 2
        shift = blocks.apply(
            inverse, factor.T @ design.collect(total[: eta.size].reshape(eta.shape))
        )
        total += differences.gradient(*point) + differences.along(point, factor @ shift)
        d_eta, d_scale, d_aux = np.split(total, [eta.size, eta.size + len(scale)])

        d_effects, score = (design.collect(d.reshape(eta.shape)) for d in (d_eta, found.d_eta))
        by_factor = (blocks.product(padded.T, self._information), inverse)
        left, right = (one.reshape(-1, blocks.shape[1]) for one in by_factor)
        for own, places, cells in self._given.terms:
            d_factor = d_effects[places].T @ u[places] + score[places].T @ shift[places]
            d_factor -= np.einsum(
                "cak,cbk->ab", left[blocks.row[places]], right[blocks.row[places]]
            )
            d_scale[cells] = d_factor[own.cells]
        gradient = self.join(d_eta.reshape(eta.shape), d_scale, d_aux)
        return Evaluation(value, gradient, NOTHING, found.n_doubtful)
