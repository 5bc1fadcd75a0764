"""Copies of a PyMC model, with variables replaced or left out."""

from collections.abc import Collection, Mapping
from typing import Any

from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pytensor.graph import FunctionGraph, Variable
from pytensor.graph.traversal import toposort

from pmglmm.bayes.graphs import observed_variables


def _substitute(outputs: list[Any], known: dict[Any, Any]) -> list[Any]:
    """With the `known` variables replaced, to which every one that changes on the way is added.

    PyTensor 2's `graph_replace` fails where one replaced variable depends on another.
    """
    for node in list(toposort(outputs, blockers=list(known))):
        if any(x in known for x in node.inputs):
            made = node.clone_with_new_inputs([known.get(x, x) for x in node.inputs])
            for old, new in zip(node.outputs, made.outputs, strict=True):
                known.setdefault(old, new)
    return [known.get(x, x) for x in outputs]


def copy_model(model: Any, replaced: Mapping[Any, Any], dropped: Collection[Any] = ()) -> Any:
    """`replaced` maps observed variables to random variables made of the model's own."""
    starts = {rv.name: x for rv, x in model.rvs_to_initial_values.items() if x is not None}
    if symbolic := [name for name, start in starts.items() if isinstance(start, Variable)]:
        raise ValueError(
            f'"{symbolic[0]}" has a symbolic initval, which cannot be copied. Give numbers.'
        )
    plain = object.__new__(type(model))  # PyMC refuses to copy a model with initial values
    vars(plain).update(vars(model))
    plain.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    graph, memo = fgraph_from_model(plain)
    roots = [*model.named_vars.values(), *model.dim_lengths.values()]
    moved = {variable: memo[variable] for variable in roots if variable in memo}
    wrapped: dict[Any, Any] = {}
    for old in filter(replaced.__contains__, observed_variables(model)):  # one may feed a later one
        wrapper, (new,) = memo[old].owner, _substitute([replaced[old]], moved)
        new.name = old.name
        (wrapped[memo[old]],) = _substitute([wrapper.op(new, *wrapper.inputs[1:])], wrapped)
    gone = {memo[variable] for variable in dropped}
    outputs = [variable for variable in graph.outputs if variable not in gone]
    changed = FunctionGraph(outputs=_substitute(outputs, wrapped), clone=False)
    changed._coords, changed._dim_lengths = graph._coords, graph._dim_lengths
    result = model_from_fgraph(changed, mutate_fgraph=True)
    result.check_bounds = model.check_bounds
    for name in starts.keys() & result.named_vars.keys():
        result.set_initval(result[name], starts[name])
    return result
