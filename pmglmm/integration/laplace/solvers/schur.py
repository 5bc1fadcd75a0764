"""The Schur complement S that eliminating the largest factor leaves, scaled by its own blocks.

With P = LLᵀ those blocks, A = L⁻¹SL⁻ᵀ is near the identity, and has the same trace. After the cells
of H, a factor holds the blocks of L⁻¹ and of L⁻ᵀ.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from pmglmm.compiler import aligned, pack
from pmglmm.integration.laplace.passes.sharing import count_parts, empty, over_ranges, zeros
from pmglmm.integration.laplace.solvers import elimination
from pmglmm.integration.laplace.solvers import schur_kernels as kernels
from pmglmm.integration.laplace.solvers.base import EffectGraph, starts
from pmglmm.integration.laplace.solvers.lanczos import for_width
from pmglmm.parallel.threads import share

LARGEST_BLOCK = 128  # of several clusters


def _blocks(graph: EffectGraph) -> np.ndarray:
    """A label for each remaining effect's block: its cluster, or a few clusters that rows join.

    Those are nested in one another, and the data can hardly tell their effects apart.
    """
    n, n_all, among = graph.n_lead, len(graph.owner), graph.low >= graph.n_lead
    edges = (np.ones(among.sum(), dtype=bool), (graph.low[among], graph.high[among]))
    joined = sparse.csgraph.connected_components(sparse.coo_array(edges, (n_all, n_all)))[1][n:]
    return np.where(np.bincount(joined)[joined] <= LARGEST_BLOCK, joined, n_all + graph.cluster[n:])


class SchurComplement:
    def __init__(self, graph: EffectGraph) -> None:
        self.n_lead, self.n_all = n, n_all = graph.n_lead, len(graph.owner)
        self.size, own = n_all - n, np.arange(n_all)
        label = _blocks(graph)
        width = np.bincount(label)[label]
        order = np.lexsort((label, width))
        self.rank, label, width = own.copy(), label[order], width[order]
        self.rank[n + order] = own[n:]

        one, other = (np.concatenate([own, self.rank[ends]]) for ends in (graph.low, graph.high))
        self._keys = np.sort(self._key(one, other))
        self.columns = pack(elimination.sparse_columns(self._keys, n, n_all))
        tail = self.columns.tail
        n_parts = count_parts(tail[-1] - tail[0])
        cuts = np.searchsorted(tail, np.linspace(tail[0], tail[-1], n_parts + 1)[1:-1])
        cuts = np.searchsorted(
            graph.cluster, graph.cluster.take(cuts, mode="clip")
        )  # none is split
        self._parts = list(pairwise([0, *cuts.tolist(), n_all]))

        start, position = starts(width), (own[: self.size] - np.searchsorted(width, width)) % width
        self._rows = pack(kernels.BlockRows(self.size, start, position))
        cuts = np.flatnonzero(np.diff(width, prepend=0, append=0))
        self._runs = [(first, last, width[first]) for first, last in pairwise(cuts)]
        # The cells of H that lie in the blocks, and their places in the lower triangles of those.
        column, row = own[: self.size].repeat(np.diff(tail[n:])), self.columns.row[tail[n] :] - n
        inside = np.flatnonzero(label[column] == label[row])
        self._cells, self._places = tail[n] + inside, (start[row] + position[column])[inside]
        self.n_cells = len(self._keys) + 2 * int(start[-1])

    def _key(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        low, high = np.minimum(one, other), np.maximum(one, other)
        return elimination.cell_keys(low, high, self.n_lead, self.n_all)

    def locate(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, self._key(one, other))

    def new_blocks(self) -> np.ndarray:
        return np.zeros(self._rows.start[-1])

    def _squares(self, blocks: np.ndarray) -> list[np.ndarray]:
        """Views of a block matrix: for each run of blocks of one width, (n, width, width)."""
        start = self._rows.start
        return [blocks[start[first] : start[end]].reshape(-1, k, k) for first, end, k in self._runs]

    def _roots(self, factor: np.ndarray) -> np.ndarray:
        """The blocks of L⁻¹ and of L⁻ᵀ."""
        return factor[len(self._keys) : self.n_cells].reshape(2, -1)

    def factor(self, cells: np.ndarray) -> bool:
        if not elimination.eliminate(self.columns, cells):
            return False
        blocks = self.new_blocks()
        blocks[self._places] = cells[self._cells]
        subtract = kernels.pair_within_blocks.given(into_tails=False)
        over_ranges(subtract, self._parts, (self._rows, self.columns, cells, None), blocks)
        matrices = map(self._squares, (blocks, *self._roots(cells)))
        for square, inverse, transposed in zip(*matrices, strict=True):
            try:
                inverse[:] = np.tril(np.linalg.inv(np.linalg.cholesky(square)))
            except np.linalg.LinAlgError:
                return False
            transposed[:] = inverse.mT
        return bool(np.isfinite(blocks).all())

    def half_log(self, factor: np.ndarray) -> np.ndarray:
        """Each effect's share of half the log-determinant of H, but for that of A."""
        own = self._roots(factor)[0][self._rows.start[:-1] + self._rows.position]
        return np.concatenate([np.log(factor[self.columns.head[:-1]]), -np.log(own)])

    def forward(self, factor: np.ndarray, x: np.ndarray) -> None:
        """The eliminated columns' part of solving with L, in place."""
        over_ranges(elimination.forward, self._parts, (self.columns, factor, x), x[self.n_lead :])

    def backward(self, factor: np.ndarray, x: np.ndarray) -> None:
        """Likewise with Lᵀ."""
        over_ranges(elimination.backward, self._parts, (self.columns, factor, x))

    def whiten(self, factor: np.ndarray, x: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """L⁻¹x or L⁻ᵀx, for `x` as (size, ..., width)."""
        out, kernel = empty(x.shape), for_width(kernels.multiply_blocks, x.shape[-1])
        blocks, rank = self._roots(factor)[int(transposed)], x[0].size // x.shape[-1]
        if len(blocks) == self.size:  # a diagonal
            return np.multiply(x.T, blocks, out=out.T).T
        kernel(self._rows, blocks, np.ascontiguousarray(x), rank, out)
        return out

    def multiply(self, factor: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Ax."""
        x, kernel = self.whiten(factor, x, transposed=True), for_width(kernels.multiply, x.shape[1])
        over_ranges(kernel, self._parts, (self.columns, factor, x), total := zeros(x.shape))
        return self.whiten(factor, total)

    def add_gradient(
        self,
        factor: np.ndarray,
        low_rank: tuple[np.ndarray, np.ndarray, np.ndarray],
        inverse: np.ndarray,
        blocks: np.ndarray,
    ) -> None:
        """Carry a gradient Y in A to the tails of `inverse`, and add the blocks of YA to `blocks`.

        Y is Σ weight yyᵀ. `low_rank` has the weights, (rank, LANES), y, and weight Ay.
        """
        weights, y, ay = low_rank
        for square, (first, last, k) in zip(self._squares(blocks), self._runs, strict=True):
            one, other = (side[first:last].reshape(len(square), k, -1) for side in (y, ay))
            square += one @ other.mT
        y, rank = self.whiten(factor, y, transposed=True), len(weights)

        def one_part(part: tuple[int, int]) -> None:
            scratch = aligned(rank)
            kernels.add_low_rank(self.columns, factor, *part, y, weights, rank, scratch, inverse)

        share(one_part, self._parts)

    def finish_gradient(self, factor: np.ndarray, inverse: np.ndarray, blocks: np.ndarray) -> None:
        """Add the gradient in P, of log det P and through A, and carry it all to the cells of H.

        That is L⁻ᵀ(I - N)L⁻¹, where N is the lower triangle of the `blocks` and its mirror image.
        """
        roots = self._squares(self._roots(factor)[0])
        for square, root in zip(self._squares(blocks), roots, strict=True):
            middle = np.eye(root.shape[1]) - np.tril(square) - np.tril(square, -1).mT
            square[:] = root.mT @ middle @ root
        inverse[self._cells] += blocks[self._places]
        subtract = kernels.pair_within_blocks.given(into_tails=True)
        arguments = (self._rows, self.columns, factor, inverse)
        share(lambda part: subtract(*arguments, *part, blocks), self._parts)
        elimination.invert_columns(self.columns, factor, inverse)
