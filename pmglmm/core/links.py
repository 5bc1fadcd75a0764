"""From a plain term to one whose clusters are a series, have a known covariance or share rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import offenders
from pmglmm.core.problem import ClusterTerm, RowMembers, check_finite
from pmglmm.covariance.between.series import Series
from pmglmm.covariance.ou import OrnsteinUhlenbeck

MOST_STEPS = 1_000  # in the median gap of an ar1; beyond it one step has a correlation near 1
FEW_STEPS = 3  # a power above that hides a moderate correlation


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


def series_options(gaps: np.ndarray, structure: str, name: str, factor: str) -> dict[str, float]:
    """Those of the structure, from the gaps between neighbours, if they can show a correlation."""
    if not len(gaps):
        raise ValueError(
            f'No cluster of "{factor}" has two values of "{name}", so {structure} has no '
            f"correlation to estimate. Check the columns, or leave it out."
        )
    if structure == "ou":
        return {"lag": OrnsteinUhlenbeck.choose_lag(gaps)}
    if (gap := float(np.median(gaps))) > MOST_STEPS and structure == "ar1":
        raise ValueError(
            f'ar1 has a correlation for one step, but most values of "{name}" in a cluster lie '
            f"{gap:g} or more steps apart. Number the visits 1, 2, 3, or use ou."
        )
    return {"gap": gap} if structure == "ar1" and gap > FEW_STEPS else {}
