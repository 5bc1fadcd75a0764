"""Copies of a PyMC model, with variables replaced or left out."""

from collections.abc import Collection, Mapping
from typing import Any

from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pytensor.graph import FunctionGraph, Variable

from pmglmm.bayes.graphs.values import observed_variables, with_replaced


def altered(model: Any, **attributes: Any) -> Any:
    """A model that shares its variables, and all but these attributes, with the given one."""
    other = object.__new__(type(model))
    vars(other).update(vars(model), **attributes)
    return other


def without_initvals(model: Any) -> Any:
    """PyMC refuses to copy a model that has any."""
    return altered(model, rvs_to_initial_values=dict.fromkeys(model.rvs_to_initial_values))


def copy_model(model: Any, replaced: Mapping[Any, Any], dropped: Collection[Any] = ()) -> Any:
    """`replaced` maps observed variables and potentials to graphs made of the model's own."""
    starts = {rv.name: x for rv, x in model.rvs_to_initial_values.items() if x is not None}
    if symbolic := [name for name, start in starts.items() if isinstance(start, Variable)]:
        raise ValueError(
            f'"{symbolic[0]}" has a symbolic initval, which cannot be copied. Give numbers.'
        )
    graph, memo = fgraph_from_model(without_initvals(model))
    roots = [*model.named_vars.values(), *model.dim_lengths.values()]
    moved = {variable: memo[variable] for variable in roots if variable in memo}
    wrapped: dict[Any, Any] = {}
    terms = [*observed_variables(model), *model.potentials]
    for old in filter(replaced.__contains__, terms):  # one may feed a later one
        wrapper, (new,) = memo[old].owner, with_replaced([replaced[old]], moved)
        new.name = old.name
        (wrapped[memo[old]],) = with_replaced([wrapper.op(new, *wrapper.inputs[1:])], wrapped)
    gone = {memo[variable] for variable in dropped}
    outputs = [variable for variable in graph.outputs if variable not in gone]
    changed = FunctionGraph(outputs=with_replaced(outputs, wrapped), clone=False)
    changed._coords, changed._dim_lengths = graph._coords, graph._dim_lengths
    result = model_from_fgraph(changed, mutate_fgraph=True)
    result.check_bounds = model.check_bounds
    for name in starts.keys() & result.named_vars.keys():
        result.set_initval(result[name], starts[name])
    return result
