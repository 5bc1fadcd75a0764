"""The built-in family, link and linear predictor of an observed variable, if it has them."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.tensor.elemwise import DimShuffle

from pmglmm.bayes.compat import negative_binomial_parts
from pmglmm.bayes.graphs.values import is_elemwise
from pmglmm.bayes.marginalize.latents import Latents
from pmglmm.bayes.marginalize.opened import is_a
from pmglmm.bayes.marginalize.reading.elements import Leaf
from pmglmm.bayes.marginalize.reading.positions import Index, fit
from pmglmm.bayes.marginalize.reading.reader import Reader
from pmglmm.bayes.marginalize.reading.trial import N_POINTS, Origin, has_op
from pmglmm.compiler.expressions import (
    Expression,
    depends_on,
    evaluate,
    gradient,
    substitute,
    variable,
    variables,
)
from pmglmm.compiler.expressions.graph import ordered
from pmglmm.compiler.expressions.identities import apply
from pmglmm.families import Family, get_family
from pmglmm.families.links import REAL

GRID = np.linspace(-30.0, 30.0, 601)
LINK_TOLERANCE = 2e-8  # PyTensor holds the probit's constant sqrt(2) in single precision
IN_PYTENSOR = {
    "add": pt.add,
    "negative": pt.neg,
    "multiply": pt.mul,
    "divide": pt.true_div,
    "log": pt.log,
    "where": pt.switch,
    "equal": pt.eq,
    "not": pt.invert,
    "and": pt.and_,
    "or": pt.or_,
}


class NotTuned(Exception):
    """The model is none of the built-in kinds, and takes the general path."""


class PredictorReader(Reader):
    """It leaves to PyTensor what is free of the effects, but parts products such as `sd * x`."""

    def __init__(self, latents: Latents) -> None:
        super().__init__(latents.trial)
        self._scales = [x for x in latents.scales if not all(x.type.broadcastable)]

    def enters(self, tensor: Any) -> bool:
        parts = is_elemwise(tensor, scalar.Mul) or has_op(tensor, DimShuffle)
        return parts and self.trial.source(tensor) is Origin.PARAMETER

    def element(self, tensor: Any, index: Index) -> Expression:
        if tensor in self._scales:  # a cluster's own sd is no column of `z`, even if it is data
            return self.leaf(Leaf(self.sources.take(tensor, fit(tensor, index)), Origin.PARAMETER))
        return super().element(tensor, index)

    def graph(self, expression: Expression) -> Any:
        """Of an expression that is free of the effects."""
        made: dict[Expression, Any] = {}
        for part in ordered([expression]):
            if part in self.leaves:
                made[part] = pt.cast(self.leaves[part].graph, "float64")
            elif part.is_constant:
                made[part] = pt.constant(np.array(part.value))
            elif part.op in IN_PYTENSOR:
                made[part] = IN_PYTENSOR[part.op](*(made[arg] for arg in part.args))
            else:
                raise NotTuned
        return made[expression]

    def is_linear(self, expression: Expression) -> bool:
        slopes = gradient(expression, list(self.uses))
        flat = all(
            part.op in (*IN_PYTENSOR, "variable", "constant") for part in ordered([expression])
        )
        steady = not any(p.is_mask and depends_on(p, self.uses) for p in ordered([expression]))
        return flat and steady and not any(depends_on(slope, self.uses) for slope in slopes)


class Regression(NamedTuple):
    family: Family
    predictor: Expression  # with the effects in it
    trials: Any
    aux: dict[str, Any]


class Arguments(NamedTuple):
    mean: Any
    trials: Any = None
    aux: Mapping[str, Any] = MappingProxyType({})


# PyMC's distributions, each with our family's name and a reader of the distribution's parameters.
DISTRIBUTIONS: dict[Any, tuple[str, Callable[..., Arguments]]] = {
    pm.Bernoulli: ("bernoulli", lambda _, p: Arguments(p)),
    pm.Binomial: ("binomial", lambda _, n, p: Arguments(p, trials=n)),
    pm.Poisson: ("poisson", lambda _, mu: Arguments(mu)),
    pm.Normal: ("gaussian", lambda _, mu, sigma: Arguments(mu, aux={"sigma": sigma})),
    pm.NegativeBinomial: (
        "negativebinomial",
        lambda latents, n, p: Arguments(_mean_of(n, p, latents), aux={"alpha": n}),
    ),
}


def built_in(rv: Any) -> tuple[str, Callable[..., Arguments]] | None:
    return next((own for kind, own in DISTRIBUTIONS.items() if rv.owner and is_a(rv, kind)), None)


def read_response(rv: Any, latents: Latents, reader: PredictorReader, rows: Index) -> Regression:
    trial, node = latents.trial, latents.opened.drawn[rv].owner
    if (found := built_in(rv)) is None:
        raise NotTuned
    name, read = found
    mean, trials, aux = read(latents, *map(latents.inserted, node.op.dist_params(node)))
    if trials is not None:
        if trial.source(trials) > Origin.DATA:
            raise NotTuned
        trials = trials.squeeze() if all(trials.type.broadcastable) else trials
    if any(trial.moves(x) or not all(x.type.broadcastable) for x in aux.values()):
        raise NotTuned
    family, predictor = _find_link(name, reader.element(mean, rows), reader)
    return Regression(family, predictor, trials, {key: x.squeeze() for key, x in aux.items()})


def _mean_of(n: Any, p: Any, latents: Latents) -> Any:
    """The `mu` that PyMC made `p` from."""
    trial = latents.trial

    def is_n(x: Any) -> bool:
        same = (np.all(trial.value(x, i) == trial.value(n, i)) for i in range(N_POINTS))
        return not trial.moves(x) and all(same)

    for mean, sizes in negative_binomial_parts(p):
        if all(map(is_n, sizes)):
            return mean
    raise NotTuned


def _find_link(name: str, mean: Expression, reader: PredictorReader) -> tuple[Family, Expression]:
    """The outermost linear part of the mean that it is a link's inverse of."""
    families = [get_family(name, link) for link in get_family(name).links]
    families = [family for family in families if family.eta_range == REAL]
    stand_in = variable("predictor")
    for part in reversed(ordered([mean])):
        if part.is_mask or not depends_on(part, reader.uses) or not reader.is_linear(part):
            continue
        (inverse,) = substitute([mean], {part: stand_in})
        if len(variables([inverse])) > 1:
            continue
        (found,) = evaluate([inverse], {stand_in: GRID})
        for family in families:
            expected = family.mean(GRID, np.ones(len(family.aux_labels)))
            if np.allclose(found, expected, rtol=LINK_TOLERANCE, atol=LINK_TOLERANCE):
                return family, part
    # A product, as with an exposure. The factors of a mean that is free in sign might be negative.
    factors = (reader.leaves.get(x) for x in variables([_factor_of(mean)]))
    signed = get_family(name).linear and any(leaf and leaf.source > Origin.DATA for leaf in factors)
    predictor = apply("log", mean)
    if "log" in families[0].links and not signed and reader.is_linear(predictor):
        return get_family(name, "log"), predictor
    raise NotTuned


def _factor_of(mean: Expression) -> Expression:
    """The mean without its exponentials."""
    return substitute([mean], {part: 1.0 for part in ordered([mean]) if part.op == "exp"})[0]
