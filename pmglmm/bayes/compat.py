"""What differs between the two stacks: PyMC 5, PyTensor 2 and ArviZ 0; or 6, 3 and 1.

PyTensor is imported only where it is used, since reading a posterior does not need it.
"""

import inspect
import warnings
from collections.abc import Iterator
from importlib import import_module
from importlib.metadata import version
from typing import Any

import xarray as xr

PYTENSOR_3 = not version("pytensor").startswith("2.")


class Differentiable:
    """For an Op that defines `pullback`, which PyTensor 2 calls `L_op`. It goes before `Op`."""

    if not PYTENSOR_3:

        def L_op(self: Any, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def random_seed(rng: Any) -> tuple[Any, Any]:
    """The generator's next state, and a seed drawn from it."""
    import pytensor
    import pytensor.tensor as pt

    most = 2**62 if pytensor.config.floatX == "float64" else 2**31 - 1  # then JAX has 32 bits
    if PYTENSOR_3:
        return pt.random.integers(0, most, rng=rng, return_next_rng=True)
    return tuple(pt.random.integers(0, most, rng=rng).owner.outputs)


def inlined(node: Any) -> list[Any]:
    """The inner outputs of an `OpFromGraph`, as functions of the node's inputs."""
    from pytensor.graph.replace import clone_replace

    graph = node.op.fgraph
    pairs = dict(zip(graph.inputs, node.inputs, strict=True))
    return graph.bind(pairs) if hasattr(graph, "bind") else clone_replace(graph.outputs, pairs)


def negative_binomial_parts(p: Any) -> Iterator[tuple[Any, list[Any]]]:
    """The readings of `p` as n / (mu + n) or sigmoid(log n - log mu): `mu`, and each `n`."""
    from pytensor import scalar
    from pytensor.tensor.elemwise import DimShuffle

    from pmglmm.bayes.graphs.values import is_elemwise

    if is_elemwise(p, scalar.TrueDiv) and is_elemwise(total := p.owner.inputs[1], scalar.Add):
        mean, *rest = total.owner.inputs
        if len(rest) == 1:
            yield mean, [p.owner.inputs[0], *rest]
    elif is_elemwise(p, scalar.Sigmoid) and is_elemwise(odds := p.owner.inputs[0], scalar.Sub):
        log_n, log_mean = odds.owner.inputs
        if log_n.owner and isinstance(log_n.owner.op, DimShuffle):
            log_n = log_n.owner.inputs[0]
        if is_elemwise(log_n, scalar.Log) and is_elemwise(log_mean, scalar.Log):
            yield log_mean.owner.inputs[0], log_n.owner.inputs


def low_rank_nutpie() -> dict[str, Any]:
    """The keywords of `pm.sample` for nutpie with a mass matrix that learns the worst ridges."""
    renamed = "adaptation" in inspect.signature(import_module("nutpie").sample).parameters
    own = {"adaptation": "low_rank"} if renamed else {"low_rank_modified_mass_matrix": True}
    return {"nuts_sampler": "nutpie", "nuts" if PYTENSOR_3 else "nuts_sampler_kwargs": own}


def inference_data(**groups: xr.Dataset) -> Any:
    """ArviZ's object: an InferenceData before version 1, and a DataTree since."""
    import arviz as az

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def get_groups(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of either kind of ArviZ's object, and none for anything else."""
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return dict(idata.items()) if type(idata).__name__ == "InferenceData" else {}


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
    elif name in idata:
        setattr(idata, name, dataset)
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The group .* is not defined in the InferenceData")
            idata.add_groups({name: dataset})
