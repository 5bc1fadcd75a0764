"""The family, link and predictor of an observed PyMC variable."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph.traversal import ancestors

from pmglmm.bayes.compat import negative_binomial_parts
from pmglmm.bayes.graphs import is_constant, is_data, is_elemwise, value_at
from pmglmm.bayes.marginalize.latents import Latents, Refusal, is_a, kind_of
from pmglmm.bayes.marginalize.pieces import is_copy, is_indexing
from pmglmm.families import Family, get_family
from pmglmm.families.links import REAL

GRID = np.linspace(-30.0, 30.0, 601)
LINK_TOLERANCE = 2e-8  # PyTensor holds the probit's constant sqrt(2) in single precision


class Regression(NamedTuple):
    family: Family
    predictor: Any  # with the effects in it
    trials: Any
    aux: dict[str, Any]


def read_response(rv: Any, latents: Latents) -> Regression:
    if rv.ndim != 1:
        raise Refusal(f'"{rv.name}" has {rv.ndim} dimensions. Give it one response per row.')
    trials, aux = None, {}
    kinds = (pm.Bernoulli, pm.Binomial, pm.Poisson, pm.Normal, pm.NegativeBinomial)
    if not any(is_a(rv, kind) for kind in kinds):
        raise Refusal(
            f'"{rv.name}" has the distribution {kind_of(rv)}. '
            "It must be Bernoulli, Binomial, Poisson, Normal or NegativeBinomial."
        )
    first, *rest = rv.owner.op.dist_params(rv.owner)
    if is_a(rv, pm.Binomial):
        name, trials, mean = "binomial", first, rest[0]
    elif is_a(rv, pm.Normal):
        name, mean, aux = "gaussian", first, {"sigma": rest[0]}
    elif is_a(rv, pm.NegativeBinomial):
        name, mean, aux = "negativebinomial", _mean_of(first, rest[0], latents), {"alpha": first}
    else:
        name, mean = "bernoulli" if is_a(rv, pm.Bernoulli) else "poisson", first
    for key, value in aux.items():
        if latents.reach(value) or not all(value.type.broadcastable):
            raise Refusal(f'The {key} of "{rv.name}" must be one value for all rows.')
        aux[key] = value.squeeze()
    if trials is not None and all(trials.type.broadcastable):
        trials = trials.squeeze()
    return Regression(*_find_link(name, mean, latents, rv.name), trials, aux)


def _mean_of(n: Any, p: Any, latents: Latents) -> Any:
    """The `mu` that PyMC made `p` from."""

    def is_n(x: Any) -> bool:
        pairs = ((value_at(x, point), value_at(n, point)) for point in latents.points)
        return not latents.reach(x) and all(np.all(a == b) for a, b in pairs)

    for mean, sizes in negative_binomial_parts(p):
        if all(map(is_n, sizes)):
            return mean
    raise Refusal("Give the NegativeBinomial its mu and alpha, not n and p.")


def _find_link(name: str, mean: Any, latents: Latents, variable: str) -> tuple[Family, Any]:
    links = [link for link in get_family(name).links if get_family(name, link).eta_range == REAL]
    in_turn = sorted(links, key=lambda link: link == "identity")  # it fits any mean
    for family in (get_family(name, link) for link in in_turn):
        if (predictor := _predictor(family, mean, latents)) is not None:
            return family, predictor
    raise Refusal(
        f'The mean of "{variable}" is not the inverse of a known link '
        f"({', '.join(links)}) of a predictor that holds the effects."
    )


def _predictor(family: Family, mean: Any, latents: Latents) -> Any:
    """Try each input of the elementwise function that ends in `mean`. None if none serves."""
    factors, top = _split_product(mean, latents) if family.link == "log" else ([], mean)
    if parameters := [x for x in factors if not is_data(x)]:
        if family.name == "gaussian":  # whose mean they might make negative
            return None
        factors = [*filter(is_data, factors), math.prod(parameters[1:], start=parameters[0])]
    found = next((x for x in _chain(top, latents) if _is_inverse_link(family, top, x)), None)
    if found is None and is_copy(top):
        found = _predictor(family, top.owner.inputs[0], latents)
    elif found is None and is_indexing(top.owner.op):  # a mean per cluster, as in p[g]
        means, *keys = top.owner.inputs
        if latents.reach(means) and (inner := _predictor(family, means, latents)) is not None:
            found = top.owner.op(inner, *keys)
    return None if found is None else sum(map(pt.log, factors), start=found)


def _split_product(mean: Any, latents: Latents) -> tuple[list[Any], Any]:
    """Factors such as an exposure, and the one factor that holds the effects."""
    if is_elemwise(mean, scalar.Mul):
        reached = [x for x in mean.owner.inputs if latents.reach(x)]
        if len(reached) == 1:
            factors, inner = _split_product(reached[0], latents)
            others = [pt.cast(x, "float64") for x in mean.owner.inputs if not latents.reach(x)]
            return [*factors, *others], inner
    return [], mean


def _chain(top: Any, latents: Latents) -> list[Any]:
    found = [top]
    for variable in found:
        if is_copy(variable) or is_elemwise(variable):
            found += [x for x in variable.owner.inputs if latents.reach(x) and x not in found]
    return found


def _is_inverse_link(family: Family, mean: Any, predictor: Any) -> bool:
    for variable in ancestors([mean], blockers=[predictor]):
        if variable is predictor:
            continue
        if predictor in ancestors([variable]):
            allowed = is_copy(variable) or is_elemwise(variable)
        else:
            allowed = is_constant(variable) and all(variable.type.broadcastable)
        if not allowed:
            return False
    expected = family.mean(GRID, np.ones(len(family.aux_labels)))
    found = _on_grid(mean, predictor)
    return np.allclose(found, expected, rtol=LINK_TOLERANCE, atol=LINK_TOLERANCE)


def _on_grid(mean: Any, predictor: Any) -> np.ndarray:
    def rebuilt(variable: Any) -> Any:
        if variable is predictor:
            return pt.constant(GRID)
        if predictor not in ancestors([variable]):
            return variable
        if is_copy(variable):
            return rebuilt(variable.owner.inputs[0])
        return variable.owner.op(*map(rebuilt, variable.owner.inputs))

    return value_at(rebuilt(mean), {})
