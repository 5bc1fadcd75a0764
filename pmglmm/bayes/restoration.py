"""What `marginalize` removed from a model, kept so that a posterior can get it back."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Removed(NamedTuple):
    name: str
    graph: Any
    dims: tuple[str | None, ...]


class StandardForm(NamedTuple):
    """A latent variable as a function of independent effects `u`, with a standard distribution."""

    variable: Removed
    u: Any
    lengths: Sequence[Any]  # of `u`: numbers, or graphs of the data
    mixing: str


class Blend(NamedTuple):
    """How the effects of one term of `MixedEffects` are made of elements of the standard forms."""

    groups: Any  # each row's position along the clusters' axes
    # Per element: the form's number, and its index, with None for the clusters' axes.
    parts: Sequence[tuple[int, tuple[int | None, ...]]]
    loadings: Any  # (n_effects, n_parts), or with a first axis of rows


@dataclass(frozen=True, eq=False)
class Restoration:
    """Its graphs' inputs are known by their names in the model."""

    variables: Mapping[Any, str]
    data: Mapping[Any, str]
    dims: Mapping[Any, str]
    forms: Sequence[StandardForm]
    blends: Sequence[Blend]  # none if the kernel's effects are the forms' own
    drawn: Sequence[Removed]  # free variables that depend on the effects, and nothing on them
    derived: Sequence[Removed]  # deterministics

    def labels(self, elements: np.ndarray, coords: Mapping[Any, Any]) -> pd.Index:
        """Of clusters with these first elements: the first form's coordinates, if they serve."""
        form, rest = self.forms[0], elements
        axes = list(itertools.zip_longest(form.lengths, form.variable.dims[: len(form.lengths)]))
        found = pd.RangeIndex(len(elements))
        for axis, (length, dim) in reversed(list(enumerate(axes))):
            known, positions = coords.get(dim), rest
            size = length if isinstance(length, int) else len(known or ())
            if axis and size:
                rest, positions = np.divmod(rest, size)
            labels = pd.Index(positions)
            if known is not None and positions.min() >= 0 and positions.max() < len(known):
                labels = pd.Index(known, tupleize_cols=False).take(positions)
            if labels.is_unique and elements.min() >= 0:
                found = labels
        return found.rename("cluster")
