"""A solver whose time grows with the cells of H alone, and whose determinant is an estimate.

The scaled Schur complement A has the trace of the identity. So for g(x) = log x - x + 1,

    log det A = trace g(A) ≈ Σ zᵀg(A)z

over fixed probes z. Some span the directions in which g(A) is largest, and so take those exactly;
the others are random. The gradient is that of this sum, and it estimates H⁻¹.
"""

from functools import partial

import numpy as np

from pmglmm.compiler import LANES
from pmglmm.integration.laplace.passes.sharing import share_sums
from pmglmm.integration.laplace.solvers.base import (
    BACKWARD,
    BOTH,
    FORWARD,
    ROUGHLY,
    Arrangement,
    EffectGraph,
)
from pmglmm.integration.laplace.solvers.lanczos import Krylov, NotDefiniteError
from pmglmm.integration.laplace.solvers.schur import SchurComplement
from pmglmm.parallel.threads import share

# Relative residuals. They leave the gradient smooth enough to difference.
FINE, FOR_PROBES, ROUGH = 1e-10, 1e-6, 1e-4
NEGLIGIBLE = 1e-7  # an eigenvalue of the gradient that a probe of length one gives
N_POWERS = 2  # of g(A), which bring out the directions to take exactly
# The Monte Carlo error of the log-likelihood to aim for, over the root of the number of remaining
# effects, and at most. The first is about the error of estimates, in standard errors.
ERROR_PER_ROOT, MOST_ERROR = 0.005, 0.5
MOST_BATCHES = 8  # of `LANES` probes, of either kind
FEW_VECTORS = 4  # which take no longer one by one than side by side in the lanes
# Threads take whole batches, as many at a time as fit in these bytes. One that is larger by itself
# has products that are long enough to share.
BYTES_AT_ONCE, ARRAYS_PER_BATCH = 200_000_000, 15


def _excess(x: np.ndarray) -> np.ndarray:
    return np.log(x) - x + 1


def _excess_gradient(krylov: Krylov) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """That of Σ zᵀg(A)z in A, as `SchurComplement.add_gradient` takes it.

    Among the eigenvectors of T, it is the divided differences of g times zzᵀ, which has a low rank.
    """
    x, z = krylov.eigenvalues, krylov.eigenvectors[:, 0]
    ratio = x[:, :, None] / x[:, None, :]
    of_log = np.divide(np.log(ratio), ratio - 1, out=np.ones_like(ratio), where=ratio != 1)
    weights, directions = np.linalg.eigh((of_log / x[:, None] - 1) * z[:, :, None] * z[:, None])
    rank = max(int((np.abs(weights) > NEGLIGIBLE).sum(axis=1).max()), 1)
    kept = np.argsort(-np.abs(weights), axis=1)[:, :rank]
    weights = np.take_along_axis(weights, kept, axis=1) * krylov.length[:, None] ** 2
    directions = np.take_along_axis(directions, kept[:, None], axis=2)
    scaled = x[:, :, None] * directions * weights[:, None]
    y, ay = (krylov.combine(krylov.eigenvectors @ part) for part in (directions, scaled))
    return np.ascontiguousarray(weights.T), y, ay


class IterativeSolver:
    """A `Solver`. The last cell of a factor keeps the error of its determinant."""

    exact = False

    def __init__(self, schur: SchurComplement) -> None:
        self._schur, self.n_cells = schur, schur.n_cells + 1
        self._spanning: list[np.ndarray] = []
        self._random: list[np.ndarray] = []

    def _krylov(self, factor: np.ndarray, b: np.ndarray, tolerance: float) -> Krylov:
        return Krylov(partial(self._schur.multiply, factor), b, tolerance)

    def factor(self, cells: np.ndarray) -> int:
        return self._schur.factor(cells)

    def _in_turns(self, batches: list[np.ndarray], width: int) -> list[list[np.ndarray]]:
        size = 8 * (self.n_cells + ARRAYS_PER_BATCH * self._schur.size * width)
        n = max(BYTES_AT_ONCE // size, 1)
        return [batches[first : first + n] for first in range(0, len(batches), n)]

    def _solve_batch(self, factor: np.ndarray, which: int, vectors: np.ndarray) -> None:
        schur, own = self._schur, vectors[:, self._schur.n_lead :]
        for vector in vectors if which & FORWARD else ():
            schur.forward(factor, vector)
        b = np.zeros((schur.size, 1 if len(own) == 1 else LANES))
        b[:, : len(own)] = own.T
        if which & FORWARD:
            b = schur.whiten(factor, b)
        krylov = self._krylov(factor, b, ROUGH if which & ROUGHLY else FINE)
        b = krylov.apply(krylov.eigenvalues ** (-1.0 if which & BOTH == BOTH else -0.5))
        if which & BACKWARD:
            b = schur.whiten(factor, b, transposed=True)
        own[:] = b.T[: len(own)]
        for vector in vectors if which & BACKWARD else ():
            schur.backward(factor, vector)

    def solve(self, factor: np.ndarray, x: np.ndarray, count: int, which: int) -> int:
        """Its root of S is LA^(1/2), which is not triangular."""
        width = 1 if count <= FEW_VECTORS else LANES
        batches = np.split(x.reshape(count, -1), range(width, count, width))
        try:
            for turn in self._in_turns(batches, width):
                share(partial(self._solve_batch, factor, which), turn)
        except NotDefiniteError:
            return 0
        return 1

    def _outside_span(self, x: np.ndarray) -> np.ndarray:
        for batch in self._spanning:
            x = x - batch @ (batch.T @ x)
        return x

    def _orthonormal(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A batch that extends the spanning ones, even if `x` does not, and its lengths in `x`.

        Where no direction is left, a probe is zero.
        """
        q, r = np.linalg.qr(np.hstack([*self._spanning, x]))
        n_taken = LANES * len(self._spanning)
        q, lengths = q[:, n_taken:], np.abs(r.diagonal()[n_taken:])
        return np.pad(q, [(0, 0), (0, LANES - len(lengths))]), lengths

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        return self._outside_span(rng.choice([-1.0, 1.0], (self._schur.size, LANES)))

    def _excess_times(self, factor: np.ndarray, x: np.ndarray) -> np.ndarray:
        krylov = self._krylov(factor, x, ROUGH)
        return krylov.apply(_excess(krylov.eigenvalues))

    def choose_probes(self, factor: np.ndarray) -> None:
        """Once, from the factor of a typical H. The choice affects only the error."""
        rng, size = np.random.default_rng(0), self._schur.size
        allowed = min(ERROR_PER_ROOT**2 * size, MOST_ERROR**2)  # a variance
        while True:
            batch = self._draw(rng)
            for _ in range(N_POWERS):
                batch, lengths = self._orthonormal(self._excess_times(factor, batch))
            self._spanning.append(batch)
            pilot = self._draw(rng)
            variance = np.sum(pilot * self._excess_times(factor, pilot), 0).var(ddof=1) / LANES / 4
            # Another batch as strong as this one's weakest would take this much from the variance.
            gain = lengths.min(initial=np.inf) ** 2 / 2
            if not allowed < variance < MOST_BATCHES * gain or len(self._spanning) == MOST_BATCHES:
                break
        n_batches = min(1 + int(variance / allowed), MOST_BATCHES)
        self._random = [self._draw(rng) / np.sqrt(LANES * n_batches) for _ in range(n_batches)]

    def error(self, factor: np.ndarray) -> float:
        return float(factor[-1])

    def _probe(
        self, factor: np.ndarray, probes: np.ndarray, shares: np.ndarray, *gradient: np.ndarray
    ) -> np.ndarray:
        """Each probe's zᵀg(A)z. It adds to the effects' `shares` of that, and to any gradient."""
        krylov = self._krylov(factor, probes, FOR_PROBES)
        values = _excess(krylov.eigenvalues)
        shares += np.einsum("iw,iw->i", probes, krylov.apply(values))
        if gradient:
            self._schur.add_gradient(factor, _excess_gradient(krylov), *gradient)
        return np.sum(values * krylov.eigenvectors[:, 0] ** 2, 1) * krylov.length**2

    def determinant(
        self, factor: np.ndarray, half_log: np.ndarray, inverse: np.ndarray | None
    ) -> int:
        schur, traces = self._schur, []
        shares, blocks = np.zeros(schur.size), schur.new_blocks()
        if inverse is not None:
            inverse[:] = 0.0
        totals = (shares,) if inverse is None else (shares, inverse, blocks)
        try:
            for turn in self._in_turns(self._spanning + self._random, LANES):
                traces += share_sums(partial(self._probe, factor), turn, *totals)
        except NotDefiniteError:
            return 0
        shares += (np.sum(traces) - shares.sum()) / schur.size  # that total is more accurate
        half_log[:] = schur.half_log(factor)
        half_log[schur.n_lead :] += shares / 2
        random = np.ravel(traces[len(self._spanning) :])
        factor[-1] = random.std(ddof=1) * np.sqrt(len(random)) / 2
        if inverse is not None:
            schur.finish_gradient(factor, inverse, blocks)
        return 1


def arrange_iterative(graph: EffectGraph) -> Arrangement:
    schur = SchurComplement(graph)
    return Arrangement(IterativeSolver(schur), schur.rank, schur.locate)
