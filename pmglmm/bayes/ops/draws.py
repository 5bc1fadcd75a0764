"""Draws of the response, with new effects for every cluster whose effect is not given."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Apply

from pmglmm.bayes.ops import numba_backend
from pmglmm.bayes.ops.backends import register_backends
from pmglmm.bayes.ops.base import KernelOp
from pmglmm.bayes.ops.structure import Structure, one_per_cluster, sizes_of
from pmglmm.bayes.posteriors.effects import new_effects
from pmglmm.inference.prediction.means import add_effects


class Draw(KernelOp):
    """A response from a seed, `eta`, `scale`, `aux`, and the columns that follow `observed`.

    After those may come, for each term, the `groups` values of known clusters and their effects.
    """

    __props__ = ("structure",)
    under_jax = "draw"

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def __str__(self) -> str:
        return f"Draw{{{self.structure.family.name}}}"

    def make_node(self, *inputs: Any) -> Apply:
        dtype = "int64" if self.structure.family.discrete else "float64"
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.vector(dtype=dtype)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        seed, eta, scale, aux, *rest = inputs
        names = self.structure.column_names[1:]
        # Weights play no part in a draw, so they need not follow the rows of new data.
        columns = [None if name == "weights" else x for name, x in zip(names, rest, strict=False)]
        rng = np.random.default_rng(int(seed))
        drawn = draw(self.structure, rng, eta, scale, aux, columns, rest[len(names) :])
        outputs[0][0] = np.asarray(drawn, dtype=node.outputs[0].dtype)


register_backends(Draw, numba_backend.compile_draw)


def draw(
    structure: Structure,
    rng: np.random.Generator,
    eta: np.ndarray,
    scale: np.ndarray,
    aux: np.ndarray,
    columns: Sequence[Any],
    given: Sequence[np.ndarray],
) -> np.ndarray:
    response, terms = structure.read([None, *columns])
    n_rows, n_clusters = (len(terms[0].codes), terms[0].n_clusters) if terms else (len(eta),) * 2
    if structure.sd_by_row:
        scale = one_per_cluster(scale[:, 0], terms[0])[:, None]
    structure.check_sizes(n_rows, n_clusters, sizes_of(eta, scale, aux))
    if np.isnan(scale).any() or np.isnan(aux).any() or np.isnan(eta).any():
        raise ValueError(
            'No response can be drawn: "eta" has NaN, or "sd", "corr" or "aux" is outside its '
            "range. Give them priors that keep to their ranges."
        )
    effects = new_effects(terms, scale, rng)
    for term, own, labels, known in zip(terms, effects, given[::2], given[1::2], strict=False):
        places = pd.Index(labels).get_indexer(term.labels)
        own[places >= 0] = known[places[places >= 0]]
    typical, eta = eta, add_effects(eta, terms, effects)
    with np.errstate(over="ignore", invalid="ignore"):
        return structure.family.draw(rng, eta, aux, response, eta - typical)
