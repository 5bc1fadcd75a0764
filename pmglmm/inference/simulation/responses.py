"""New responses from a fit's parameters."""

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.families.mixing import get_mixing
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.prediction.means import add_effects
from pmglmm.inference.prediction.rows import locate

# A batch of replicates has one stream of random numbers. Its size depends on the rows alone.
BATCH_CELLS, LARGEST_BATCH = 500_000, 100


class Responses:
    """Draws responses for some rows. It pickles, without the design, and threads may share it."""

    def __init__(
        self, fitted: Fitted, rows: Problem, given: str, values: np.ndarray | None = None
    ) -> None:
        """Under "population", each draw has new effects."""
        values = fitted.estimate.values if values is None else values
        self._family, self._mixing, self._aux = fitted.family, fitted.mixing, fitted.aux(values)
        self._response = rows.response
        self._eta = locate(fitted, rows, "cluster" if given == "cluster" else "typical", values)[0]
        self._typical, self._scales = (
            fitted.eta(values, rows),
            fitted.estimate.parameters.scales(values),
        )
        self._terms = rows.terms if given == "population" else ()
        self.batch_size = int(np.clip(BATCH_CELLS // max(rows.n_rows, 1), 1, LARGEST_BATCH))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        eta, sample = self._eta, get_mixing(self._mixing).sample
        if self._terms:
            effects = [
                term.effects(scale, sample(rng, (term.n_clusters, term.n_effects)))
                for term, scale in zip(self._terms, self._scales, strict=True)
            ]
            eta = add_effects(eta, self._terms, effects)
        return self._family.draw(rng, eta, self._aux, self._response, eta - self._typical)

    def columns(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.column_stack([self.draw(rng) for _ in range(n)])

    def compare(
        self, low: np.ndarray, high: np.ndarray, rng: np.random.Generator, n: int
    ) -> np.ndarray:
        """For each row, how many of `n` draws are below `low`, and how many from it to `high`."""
        counts = np.zeros((2, len(low)))
        for _ in range(n):
            draw = self.draw(rng)
            counts[0] += draw < low
            counts[1] += (draw >= low) & (draw <= high)
        return counts
