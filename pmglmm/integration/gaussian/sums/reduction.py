"""The one pass over the rows."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import (
    LANES,
    Floats,
    Integers,
    Kernel,
    Vectors,
    cast,
    gather,
    helper,
    lanes,
    pack,
    scatter,
)
from pmglmm.core.problem import ClusterTerm, is_linked
from pmglmm.covariance import Covariance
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
# A dense effect's pivot is about its cluster's rows times its relative variance. The Hessian is a
# difference of terms that are larger by the square of that.
MOST_PIVOT = 1e6


class _Factor(NamedTuple):
    """The terms that have the same clusters."""

    numbers: tuple[int, ...]
    n_clusters: int
    n_slots: int

    @property
    def n_effects(self) -> int:
        return self.n_clusters * self.n_slots


def _factors(terms: Sequence[ClusterTerm]) -> tuple[_Factor, ...]:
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
        _Factor(tuple(own), terms[own[0]].n_clusters, sum(terms[i].n_effects for i in own))
        for own in alike
    ]
    return tuple(sorted(factors, key=lambda factor: -factor.n_effects))


@lru_cache(16)
def _slots(
    factors: tuple[_Factor, ...], covariances: tuple[Covariance, ...], n_columns: int
) -> tuple[Any, int]:
    """The packed `Slots`, and the vectors in a row of work."""
    table: list[tuple[int, ...]] = []
    place: list[int] = []
    cells, first, row = {}, in_vectors(n_columns), 0
    for numbers, n_clusters, n_slots in factors:
        lead, end, length = not table, len(table) + n_slots, in_vectors(n_clusters)
        for i in numbers:
            cells[i] = np.add(covariances[i].cells, len(table))
            for _ in covariances[i].names:
                table.append((first, length, row, 1 if lead else n_clusters, end))
                place += [] if lead else range(first * LANES, first * LANES + n_clusters)
                first, row = first + length, row + table[-1][3]
    cell_row, cell_column = np.hstack([cells[i] for i in range(len(covariances))])
    arrays: Any = (*np.array(table).T.copy(), cell_row, cell_column, np.array(place, np.int64))
    slots = kernels.Slots(len(table), *arrays)
    return pack(slots), first


def _columns(
    terms: Sequence[ClusterTerm], factors: tuple[_Factor, ...], rows: CentredRows, n_columns: int
) -> np.ndarray:
    """[Z C] transposed and weighted, with one more row of zeros, and as yet without y."""
    n_rows, first = len(rows.x), 0
    padded = np.zeros((factors[0].n_slots + n_columns, n_rows + 1))
    columns = padded[:, :-1]
    for factor in factors:
        for term in (terms[i] for i in factor.numbers):
            z = 1.0 if term.z is None else term.orthonormal.T @ term.z.T
            if factor is factors[0]:
                columns[first : (first := first + term.n_effects)] = z
                continue
            starts = first + term.n_clusters * np.arange(term.n_effects)[:, None]
            columns[starts + term.codes, np.arange(n_rows)] = z
            first += term.n_clusters * term.n_effects
    columns[first:-1] = rows.x.T
    if rows.weights is not None:
        columns *= np.sqrt(rows.weights)
    return padded


@helper
def _rotate(n_lead: int, width: int, triangle: Vectors, row: Vectors) -> None:
    """Givens' rotations, after which the `row` has only what its cluster's Z leaves of C."""
    for e in range(n_lead):
        top = triangle + e * width
        length = np.sqrt(top[e] * top[e] + row[e] * row[e])
        some = length > 1e-150  # below this, the squares have lost their digits
        cos, sin = np.where(some, top[e] / length, 1.0), np.where(some, row[e] / length, 0.0)
        top[e] = length
        for c in range(e + 1, width):
            above, below = top[c], row[c]
            top[c], row[c] = cos * above + sin * below, cos * below - sin * above


@Kernel
def _triangulate(
    data: kernels.Reduced, n: int, codes: Integers, columns: Floats, left: Floats, space: Vectors
) -> None:
    """Write each cluster's triangle, and the part of C that is `left` in each of the `n` rows.

    The lanes go down the rows of their clusters together, and wait at row n, which is zero.
    `space` holds a vector per column, a number per row, and a vector per tile.
    """
    n_lead, width = data.n_lead, data.n_lead + data.n_columns
    row, following = space, cast(space + width, Integers)
    firsts = following + (n + 1)
    for i in range(1 + data.n_tiles * LANES):
        following[n + i] = n
    for j in range(n - 1, -1, -1):
        following[j], firsts[codes[j]] = firsts[codes[j]], j
    for tile in range(data.n_tiles):
        triangle, places, least = data.triangles + tile * n_lead * width, firsts + tile * LANES, 0
        for i in range(n_lead * width):
            triangle[i] = lanes(0.0)
        while least < n:
            for c in range(width):
                row[c] = gather(columns + c * (n + 1), places)
            _rotate(n_lead, width, triangle, row)
            for c in range(data.n_columns):
                scatter(left + c * (n + 1), places, 1, row[n_lead + c])
            least = n
            for lane in range(LANES):
                places[lane] = following[places[lane]]
                least = min(least, places[lane])


class Reduction:
    """The rows of a design, and the sums that they give with the latest response.

    Its scale is that of each term's `orthonormal` columns.
    """

    def __init__(
        self, terms: Sequence[ClusterTerm], factors: tuple[_Factor, ...], rows: CentredRows
    ) -> None:
        n_rows, n_coef = rows.x.shape
        n_lead, n_tiles = factors[0].n_slots, in_vectors(factors[0].n_clusters)
        n_dense = sum(factor.n_effects for factor in factors[1:])
        n_columns = n_dense + n_coef + 1
        slots, stride = _slots(factors, tuple(term.covariance for term in terms), n_columns)
        self._columns = columns = _columns(terms, factors, rows, n_columns)
        self.sums = kernels.Reduced(
            n_lead=n_lead,
            n_tiles=n_tiles,
            n_dense=n_dense,
            n_columns=n_columns,
            n_scale=len(slots.cell_row),
            stride=stride,
            slots=slots,
            triangles=np.empty((n_tiles * n_lead * len(columns), LANES)),
            within=np.empty((n_columns, n_columns)),
        )
        self.packed, self._left = pack(self.sums), np.empty((n_columns, n_rows + 1))
        codes = np.ascontiguousarray(terms[factors[0].numbers[0]].codes)
        space = np.empty((len(columns) + in_vectors(n_rows + 1) + n_tiles, LANES))
        self._reduce = _triangulate.bind(self.packed, n_rows, codes, columns, self._left, space)

    def take(self, rows: CentredRows) -> None:
        """Take the sums for this response."""
        y, left = rows.residuals, self._left[:, :-1]
        self._columns[-1, :-1] = y if rows.weights is None else y * np.sqrt(rows.weights)
        self._reduce()
        np.matmul(left, left.T, out=self.sums.within)

    def always_keeps_digits(self, rows: CentredRows) -> bool:
        """Whether the sums of this response do, at any scale that it leaves plausible."""
        ridge = np.diag([RIDGE * rows.total_weight] * (self.sums.n_columns - 1) + [0.0])
        try:
            least_misfit = np.linalg.cholesky(self.sums.within + ridge)[-1, -1] ** 2
        except np.linalg.LinAlgError:
            return False
        dense = self._columns[self.sums.n_lead :][: self.sums.n_dense]
        sizes, n = np.vecdot(dense, dense), rows.total_weight
        effects = dense @ self._columns[-1] / (sizes + n / len(rows.x))  # roughly
        variance = effects @ effects / max(len(effects), 1)
        return bool(
            least_misfit > LEAST_UNEXPLAINED * rows.squares[0]
            and sizes.max(initial=0.0) * variance < MOST_PIVOT * least_misfit / n
        )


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
