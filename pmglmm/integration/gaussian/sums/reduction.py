"""The one pass over the rows, and the space in which the kernels work on what it leaves."""

import ctypes
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from pmglmm.compiler import LANES, aligned, pack
from pmglmm.core.problem import ClusterTerm, is_linked
from pmglmm.integration.gaussian.profiled import Regression
from pmglmm.integration.gaussian.sums import kernels
from pmglmm.integration.gaussian.sums.algebra import in_vectors

# Clusters times squared columns, which is what an evaluation costs. Beyond so much, and so much
# more for each row and each of its cells, passes over the rows are quicker.
MOST_WORK, WORK_PER_ROW, WORK_PER_CELL = 500_000, 100, 4
MOST_DENSE_CELLS = 2_000_000  # rows times the effects that become columns
MOST_EFFECTS_PER_ROW = 4
MOST_CHANGES = 10_000_000  # cells of the scale times squared columns
# Sums lose the digits by which the response's squares exceed those that no effect explains.
LEAST_UNEXPLAINED, RIDGE = 1e-5, 1e-9


def _factors(terms: Sequence[ClusterTerm]) -> list[list[int]]:
    """The numbers of the terms that have the same clusters, for the lead and then the others."""
    alike: list[list[int]] = []
    for i, term in enumerate(terms):
        for own in alike:
            other = terms[own[0]]
            if other.n_clusters == term.n_clusters and np.array_equal(other.codes, term.codes):
                own.append(i)
                break
        else:
            alike.append([i])
    return sorted(
        alike, key=lambda own: -sum(terms[i].n_clusters * terms[i].n_effects for i in own)
    )


def _repays(sizes: list[tuple[int, int]], n_rows: int, n_given: int, n_scale: int) -> bool:
    """`sizes` has each factor's clusters and slots, and `n_given` counts X and y."""
    n_lead, *others = (n * q for n, q in sizes)
    n_columns, n_clusters = sum(others) + n_given, max(n for n, _ in sizes)
    allowed = MOST_WORK + n_rows * (WORK_PER_ROW + WORK_PER_CELL * n_given)
    return (
        n_clusters * n_columns**2 <= allowed
        and n_rows * sum(others) <= MOST_DENSE_CELLS
        and n_lead <= MOST_EFFECTS_PER_ROW * n_rows
        and n_scale * n_columns**2 <= MOST_CHANGES
    )


def _keeps_digits(within: np.ndarray, squares: np.ndarray) -> bool:
    try:
        root = np.linalg.cholesky(within + np.diag(RIDGE * squares))
    except np.linalg.LinAlgError:
        return False
    return bool(root[-1, -1] ** 2 > LEAST_UNEXPLAINED * squares[-1])


def reduce_rows(terms: Sequence[ClusterTerm], regression: Regression) -> Any:
    """The packed `Reduced`, or None where the rows themselves are quicker or more accurate.

    Its scale is that of each term's `orthonormal` columns.
    """
    if is_linked(terms):
        return None
    x, y, weights = regression.x, regression.residuals, regression.weights
    factors, n_rows = _factors(terms), len(y)
    sizes = [(terms[own[0]].n_clusters, sum(terms[i].n_effects for i in own)) for own in factors]
    n_scale = sum(term.covariance.n_scale for term in terms)
    if not _repays(sizes, n_rows, x.shape[1] + 1, n_scale):
        return None
    n_lead, n_tiles = sizes[0][1], in_vectors(sizes[0][0])
    n_dense = sum(n * q for n, q in sizes[1:])
    n_columns = n_dense + x.shape[1] + 1

    rows = np.zeros((n_rows, n_lead + n_columns))
    rows[:, n_lead + n_dense : -1], rows[:, -1] = x, y
    slots: list[tuple[int, ...]] = []
    first_slot, place, first, row = [0] * len(terms), [], in_vectors(n_columns), 0
    for own, (n_clusters, n_slots) in zip(factors, sizes, strict=True):
        lead, end, length = not slots, len(slots) + n_slots, in_vectors(n_clusters)
        for i in own:
            first_slot[i], term = len(slots), terms[i]
            columns = [1.0] * term.n_effects if term.z is None else term.orthonormal.T @ term.z.T
            for column in columns:
                if lead:
                    rows[:, row] = column
                else:
                    rows[np.arange(n_rows), row + term.codes] = column
                    place += range(first * LANES, first * LANES + n_clusters)
                slots.append((first, length, row, 1 if lead else n_clusters, end))
                first, row = first + length, row + slots[-1][3]
    if weights is not None:
        rows *= np.sqrt(weights)[:, None]

    squares = np.einsum("ij,ij->j", rows, rows)[n_lead:]
    squares[:-1] = squares[:-1].max(initial=0.0)  # so that an empty column has a ridge too
    triangles = np.zeros((n_tiles * n_lead * rows.shape[1], LANES))
    codes = np.ascontiguousarray(terms[factors[0][0]].codes)
    kernels.triangulate(n_rows, n_lead, rows.shape[1], codes, rows, triangles)
    within = rows[:, n_lead:].T @ rows[:, n_lead:]
    if not _keeps_digits(within, squares):
        return None
    cells = [np.add(t.covariance.cells, s) for t, s in zip(terms, first_slot, strict=True)]
    cell_row, cell_column = np.concatenate(cells, axis=1)
    found = kernels.Reduced(
        *(n_lead, n_tiles, n_dense, n_columns, n_scale, first),
        kernels.Slots(len(slots), *np.array(slots).T.copy()),
        *(cell_row, cell_column, np.array(place, np.int64), triangles, within),
    )
    return pack(found)


class SumsWorkspace:
    """The kernel's arguments and results, for one thread at a time.

    With `n_free`, the divisor of sigma², that and the coefficients are profiled out.
    """

    def __init__(self, data: Any, n_free: float | None = None, reml: bool = False) -> None:
        sizes = data.source
        q, k, n, stride = sizes.n_lead, sizes.n_scale, sizes.n_columns, sizes.stride
        self._n_dense, n_changes = sizes.n_dense, in_vectors(n * (n + 1) // 2)
        lengths = {
            "weights": in_vectors(n),
            "mix": in_vectors(n),
            "value": 1,
            "gradient": in_vectors(k),
            "hessian": in_vectors(k * k),
            "solved": n * stride,
            "changes": (k + 1) * n_changes,
            "jacobian": k * in_vectors(k),
            "factor": in_vectors(sizes.slots.n**2),
            "slope": in_vectors(sizes.slots.n**2),
            "small": 2 * q * q,
            "whitened": (q + n) * q * sizes.n_tiles,
            "products": (q + n) * stride,
            "adjusted": (q + sizes.n_dense) * stride,
            "second": (k + 1) * in_vectors(k),
            "spare": in_vectors(n),
        }
        ends = list(accumulate(lengths.values()))
        space = aligned(ends[-1])
        space.fill(0.0)
        parts = [space[a:b].ravel() for a, b in zip([0, *ends], ends, strict=False)]
        work = kernels.Work(sizes.n_dense if n_free is None else n, *parts)
        work.weights[: n - 1], work.weights[n - 1] = reml, 1.0 if n_free is None else n_free
        work.weights[: sizes.n_dense] = 1.0

        self.data, self.work, self._arrays = data, pack(work), work
        self.scale, self.mix, self.value = np.empty(k), work.mix[: n - sizes.n_dense], work.value
        self.gradient, self.hessian = work.gradient[:k], work.hessian[: k * k].reshape(k, k)
        self.solved = work.solved.reshape(n, -1)[sizes.n_dense :, sizes.n_dense : n]
        self._order = ctypes.c_int64()
        self._evaluate = kernels.evaluate.bind(data, self.work, self.scale, self._order)

    def evaluate(self, order: int) -> bool:
        """At `scale`. False if rounding prevails."""
        self._order.value = order
        return bool(self._evaluate())

    def changes(self) -> np.ndarray:
        """After order 2: N's part for X and y, for each value of the scale."""
        k, own = len(self.scale), np.arange(len(self.mix)) + self._n_dense
        low, high = np.minimum(own, own[:, None]), np.maximum(own, own[:, None])
        changes = self._arrays.changes.reshape(k + 1, -1)[:k, high * (high + 1) // 2 + low]
        jacobian = self._arrays.jacobian.reshape(k, -1)[:, :k]
        return (jacobian @ changes.reshape(k, -1)).reshape(changes.shape)
