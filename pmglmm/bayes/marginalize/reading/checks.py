"""PyMC's checks of parameters, which concern a whole tensor, as conditions on each row."""

import itertools
from functools import reduce
from typing import Any

import numpy as np
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All

from pmglmm.bayes.marginalize.reading.elements import Elements
from pmglmm.bayes.marginalize.reading.positions import Index
from pmglmm.bayes.marginalize.reading.sources import short
from pmglmm.bayes.marginalize.reading.trial import Origin, has_op, is_copy
from pmglmm.compiler.expressions import Expression, evaluate, substitute, variables
from pmglmm.compiler.expressions.graph import TRUE
from pmglmm.compiler.expressions.primitives import as_mask, logical_and

N_PROBES, PROBE_SD = 4096, 2.0


def holds(reader: Elements, condition: Any, checked: Any, index: Index) -> Expression:
    """The part of the condition that concerns the rows' elements of the tensor `checked`."""
    trial = reader.trial
    if has_op(condition, ScalarFromTensor | MakeVector | All) or is_copy(condition):
        parts = (
            condition.owner.inputs if has_op(condition, MakeVector) else condition.owner.inputs[:1]
        )
        return reduce(logical_and, (holds(reader, x, checked, index) for x in parts), TRUE)
    if trial.source(condition) is Origin.CONSTANT:
        return as_mask(bool(np.all(trial.value(condition))))
    shape, outer = trial.shape(condition), trial.shape(checked)
    if all(condition.type.broadcastable):
        return as_mask(reader.element(condition, (0,) * condition.ndim))
    sizes = zip(shape[::-1], outer[::-1], condition.type.broadcastable[::-1], strict=False)
    if len(shape) <= len(outer) and all(a == b or broadcast for a, b, broadcast in sizes):
        return as_mask(reader.element(condition, index))
    if not trial.moves(condition):
        return as_mask(reader.element(condition.all(), ()))
    n_own = max(len(shape) - len(outer), 1)  # the axes of one row's vector of parameters
    reader.sources.freeze(*trial.lengths(condition)[-n_own:])
    cells = itertools.product(*map(short, shape[-n_own:]))
    masks = (as_mask(reader.element(condition, (*index, *cell))) for cell in cells)
    return reduce(logical_and, (_once_per_row(reader, mask) for mask in masks), TRUE)


def _once_per_row(reader: Elements, mask: Expression) -> Expression:
    """Without the effects, if they never decide it: cut points are in order or they are not.

    Testing every category's probability at every node would cost more than the density.
    """
    rng, without = np.random.default_rng(0), substitute([mask], dict.fromkeys(reader.uses, 0.0))[0]
    probes = {name: rng.normal(0, PROBE_SD, N_PROBES) for name in variables([mask])}
    moving, still = evaluate([mask, without], probes)
    if np.all(moving):
        return TRUE
    return without if np.any(moving) and np.all(moving == still) else mask
