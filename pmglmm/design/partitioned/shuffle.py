"""Bring together the rows that have the same key.

Dask's own shuffle returns rows in an order that changes from run to run, and so would the last
digits of a fit. This one keeps their order, and takes columns of any type that a model can read.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.problem import encode_clusters
from pmglmm.design.frames.columns import Column, Labels, as_labels
from pmglmm.design.partitioned.held import task

Columns = dict[Any, Column]

KEY = "key"  # the column of hashes that decide where each row goes
MOST_PIECES = 32  # that one partition is cut into; beyond, rows take several hops


def hash_labels(column: Column, spelling: Callable[[Any], str] = str) -> np.ndarray:
    """A hash per row, which is the same for a label whatever type its partition gave it."""
    labels = as_labels(column, "")
    levels = labels.levels
    if levels.dtype.kind in "iub":
        plain = levels.to_numpy(dtype=np.uint64 if levels.dtype.kind == "u" else np.int64)
        plain = plain.view(np.int64)
    elif levels.dtype.kind == "f":
        values = levels.to_numpy(dtype=float)
        whole = (values == np.rint(values)) & (np.abs(values) < 2.0**63)
        plain = np.where(whole, np.where(whole, values, 0).astype(np.int64), values.view(np.int64))
    else:
        plain = np.array([spelling(level) for level in levels.tolist()], dtype=object)
    return pd.util.hash_array(plain, categorize=False).take(labels.codes)


def hash_rows(hashes: Sequence[np.ndarray]) -> np.ndarray:
    """One hash for each combination."""
    total = hashes[0]
    for other in hashes[1:]:
        total = pd.util.hash_array(total + np.uint64(1)) ^ other
    return total


def take(columns: Columns, rows: np.ndarray) -> Columns:
    """Those rows, with only the labels that they have."""
    taken = {name: column[rows] for name, column in columns.items()}
    return {k: one.compact() if isinstance(one, Labels) else one for k, one in taken.items()}


def join_column(pieces: Sequence[Any]) -> Column:
    """As pandas would join them: declared categories in order of appearance, and others sorted."""
    first = pieces[0]
    if not isinstance(first, Labels):
        return np.concatenate(pieces)
    listed = first.levels.append([piece.levels for piece in pieces[1:]])
    if first.kind == "declared":
        places, levels = listed.factorize()
    else:
        places, levels = encode_clusters(listed, first.levels.name)
    own = np.split(places, np.cumsum([len(piece.levels) for piece in pieces[:-1]]))
    codes = np.concatenate([piece.recode(new) for piece, new in zip(pieces, own, strict=True)])
    return replace(first, codes=codes, levels=levels)


def join(pieces: Sequence[Columns]) -> Columns:
    return {name: join_column([piece[name] for piece in pieces]) for name in pieces[0]}


def _cut(columns: Columns, n_parts: int, first: int, last: int, width: int) -> list[Columns]:
    """The rows for each run of `width` partitions, from `first` up to `last`."""
    keys: Any = columns[KEY]
    run = ((keys % np.uint64(n_parts)).astype(np.int64) - first) // width
    return [take(columns, np.flatnonzero(run == i)) for i in range(-((first - last) // width))]


def _route(tasks: Sequence[Any], n_parts: int, first: int, last: int) -> list[Any]:
    if last - first == 1:
        return [task(join, list(tasks))]
    width = math.ceil((last - first) / MOST_PIECES)
    cuts, routed = [task(_cut, one, n_parts, first, last, width) for one in tasks], []
    for i, start in enumerate(range(first, last, width)):
        pieces = [cut[i] for cut in cuts]
        if width > 1:  # merge neighbours, so that the next hop has as few pieces
            size = math.ceil(len(pieces) / width)
            pieces = [task(join, pieces[j : j + size]) for j in range(0, len(pieces), size)]
        routed += _route(pieces, n_parts, start, min(start + width, last))
    return routed


def shuffle(tasks: Sequence[Any]) -> list[Any]:
    """As many tasks again, each with all the rows of some keys. A task's rows may be none."""
    return _route(tasks, len(tasks), 0, len(tasks))
