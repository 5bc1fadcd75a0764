"""From a plain term to one whose clusters are a series, have a known covariance or share rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import offenders
from pmglmm.core.problem import ClusterTerm, RowMembers, check_finite
from pmglmm.covariance.between.series import Series

MOST_STEPS = 3  # in the median gap of an ar1; a power above that hides a moderate correlation


def with_members(term: ClusterTerm, codes: np.ndarray, weights: np.ndarray) -> ClusterTerm:
    """A row with any unseen member has the code -1."""
    first = np.where((codes < 0).any(axis=1), -1, codes[:, 0])
    return replace(term, codes=first, z=term.columns, members=RowMembers(codes, weights))


def merged_weights(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With the weight of a cluster that a row names twice moved to its first place."""
    weights = np.array(weights, dtype=float)
    for later in range(1, codes.shape[1]):
        for first in range(later):
            same = codes[:, first] == codes[:, later]
            weights[same, first] += weights[same, later]
            weights[same, later] = 0.0
    return weights


def over_time(
    term: ClusterTerm, time: np.ndarray, levels: pd.Index | None, fitted: Any = None
) -> ClusterTerm:
    """With a cluster for each pair of one of the term's own and a time.

    Those of the `fitted` series come first. With `levels`, a time is a position in those.
    """
    known = term.codes >= 0
    owner, time = term.codes[known], np.asarray(time, dtype=float)[known]
    if fitted is not None:
        owner, time = np.append(fitted.owner, owner), np.append(fitted.time, time)
    when, times = pd.factorize(time, sort=True)
    found, keys = pd.factorize(owner * len(times) + when, sort=fitted is None)
    (owner, when), codes = np.divmod(keys, len(times)), np.full(len(known), -1)
    codes[known] = found[len(found) - known.sum() :]
    shown = times.astype(np.int64) if (times == np.round(times)).all() else times
    levels = [term.labels, pd.Index(shown) if levels is None else levels[shown]]
    labels = pd.MultiIndex(levels, [owner, when], names=[term.factor, term.names[0]])
    series = Series(owner, times[when], term.labels)
    return replace(term, codes=codes, labels=labels, z=term.columns, dependence=series)


def flat_labels(labels: pd.Index) -> pd.Index:
    """Those of a series and a time as "a:1"."""
    if not isinstance(labels, pd.MultiIndex):
        return labels
    return pd.Index([":".join(map(str, parts)) for parts in labels], name=labels.names[0])


def covering(
    fitted: Sequence[ClusterTerm], new: Sequence[ClusterTerm]
) -> tuple[ClusterTerm, ...] | None:
    """The fitted terms with the linked clusters that new rows add, or None if those add none."""
    wider = [
        replace(old, labels=own.labels, dependence=own.dependence)
        if own.dependence is not None and own.n_clusters > old.n_clusters
        else old
        for old, own in zip(fitted, new, strict=True)
    ]
    return None if wider == list(fitted) else tuple(wider)


def check_times(time: np.ndarray, structure: str, name: str, index: Sequence[Any] | None) -> None:
    check_finite(time, name, index)
    if structure == "ar1" and (bad := time != np.round(time)).any():
        raise ValueError(
            f'ar1 counts whole steps, but "{name}" has {offenders(time, bad, index, "other")}. '
            "For continuous time use ou, or make it a factor to take its levels as the steps."
        )


def check_gaps(term: ClusterTerm) -> np.ndarray:
    """The gaps between neighbours of a series, if they can show a correlation."""
    gaps, name = term.dependence.gaps, term.names[0]  # type: ignore[union-attr]
    if not len(gaps):
        raise ValueError(
            f'No cluster of "{term.factor}" has two values of "{name}", so {term.structure} has no '
            f"correlation to estimate. Check the columns, or use (1|{term.factor})."
        )
    if term.structure == "ar1" and np.median(gaps) > MOST_STEPS:
        raise ValueError(
            f'ar1 has a correlation for one step, but most values of "{name}" in a cluster lie '
            f"{np.median(gaps):g} or more steps apart. Number the visits 1, 2, 3, or use ou."
        )
    return gaps
