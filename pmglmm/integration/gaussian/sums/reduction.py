"""The one pass over the rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmglmm.compiler import LANES, pack
from pmglmm.core.problem import ClusterTerm, is_linked
from pmglmm.integration.gaussian.profiled import CentredRows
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


class _Factor(NamedTuple):
    """The terms that have the same clusters."""

    numbers: list[int]
    n_clusters: int
    n_slots: int

    @property
    def n_effects(self) -> int:
        return self.n_clusters * self.n_slots


def _factors(terms: Sequence[ClusterTerm]) -> list[_Factor]:
    """The lead, and then the others."""
    alike: list[list[int]] = []
    for i, term in enumerate(terms):
        for own in alike:
            other = terms[own[0]]
            if other.n_clusters == term.n_clusters and np.array_equal(other.codes, term.codes):
                own.append(i)
                break
        else:
            alike.append([i])
    factors = [
        _Factor(own, terms[own[0]].n_clusters, sum(terms[i].n_effects for i in own))
        for own in alike
    ]
    return sorted(factors, key=lambda factor: -factor.n_effects)


class Reduction:
    """The rows of a design, and the sums that they give with the latest response.

    Its scale is that of each term's `orthonormal` columns.
    """

    def __init__(
        self, terms: Sequence[ClusterTerm], factors: list[_Factor], rows: CentredRows
    ) -> None:
        n_rows, n_coef = rows.x.shape
        n_lead, n_tiles = factors[0].n_slots, in_vectors(factors[0].n_clusters)
        n_dense = sum(factor.n_effects for factor in factors[1:])
        n_columns = n_dense + n_coef + 1

        self._rows = columns = np.zeros((n_rows, n_lead + n_columns))
        columns[:, n_lead + n_dense : -1], columns[:, -1] = rows.x, 1.0
        slots: list[tuple[int, ...]] = []
        first_slot, place, first, row = [0] * len(terms), [], in_vectors(n_columns), 0
        for numbers, n_clusters, n_slots in factors:
            lead, end, length = not slots, len(slots) + n_slots, in_vectors(n_clusters)
            for i in numbers:
                first_slot[i], term = len(slots), terms[i]
                z = [1.0] * term.n_effects if term.z is None else term.orthonormal.T @ term.z.T
                for column in z:
                    if lead:
                        columns[:, row] = column
                    else:
                        columns[np.arange(n_rows), row + term.codes] = column
                        place += range(first * LANES, first * LANES + n_clusters)
                    slots.append((first, length, row, 1 if lead else n_clusters, end))
                    first, row = first + length, row + slots[-1][3]
        if rows.weights is not None:
            columns *= np.sqrt(rows.weights)[:, None]
        self._ridge = RIDGE * rows.total_weight * np.eye(n_columns)
        self._ridge[-1, -1] = 0.0

        cells = [np.add(t.covariance.cells, s) for t, s in zip(terms, first_slot, strict=True)]
        cell_row, cell_column = np.concatenate(cells, axis=1)
        self.sums = kernels.Reduced(
            n_lead=n_lead,
            n_tiles=n_tiles,
            n_dense=n_dense,
            n_columns=n_columns,
            n_scale=len(cell_row),
            stride=first,
            slots=kernels.Slots(len(slots), *np.array(slots).T.copy()),
            cell_row=cell_row,
            cell_column=cell_column,
            place=np.array(place, np.int64),
            triangles=np.empty((n_tiles * n_lead * columns.shape[1], LANES)),
            within=np.empty((n_columns, n_columns)),
        )
        self.packed, self._left = pack(self.sums), np.empty_like(columns)
        codes = np.ascontiguousarray(terms[factors[0].numbers[0]].codes)
        self._triangulate = kernels.triangulate.bind(self.packed, n_rows, codes, self._left)

    def take(self, rows: CentredRows) -> bool:
        """Take the sums for this response, and say whether they keep enough digits."""
        sums, left = self.sums, self._left
        left[:] = self._rows
        left[:, -1] *= rows.residuals
        sums.triangles.fill(0.0)
        self._triangulate()
        np.matmul(left[:, sums.n_lead :].T, left[:, sums.n_lead :], out=sums.within)
        try:
            unexplained = np.linalg.cholesky(sums.within + self._ridge)[-1, -1] ** 2
        except np.linalg.LinAlgError:
            return False
        return bool(unexplained > LEAST_UNEXPLAINED * rows.squares[0])


def plan_reduction(terms: Sequence[ClusterTerm], rows: CentredRows) -> Reduction | None:
    """None where passes over the rows are quicker, or the effects are linked."""
    if not terms or is_linked(terms):
        return None
    factors, (n_rows, n_coef) = _factors(terms), rows.x.shape
    n_dense = sum(factor.n_effects for factor in factors[1:])
    n_products = (n_dense + n_coef + 1) ** 2
    allowed = MOST_WORK + n_rows * (WORK_PER_ROW + WORK_PER_CELL * n_coef)
    repays = (
        max(factor.n_clusters for factor in factors) * n_products <= allowed
        and n_rows * n_dense <= MOST_DENSE_CELLS
        and factors[0].n_effects <= MOST_EFFECTS_PER_ROW * n_rows
        and sum(term.covariance.n_scale for term in terms) * n_products <= MOST_CHANGES
    )
    return Reduction(terms, factors, rows) if repays else None
