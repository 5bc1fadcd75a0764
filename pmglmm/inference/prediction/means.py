"""The expected response given `eta`, for a known, a typical or an average cluster.

Everything here takes plain arrays, so it serves one estimate and many posterior draws alike.
A typical cluster's mean is `family.mean(eta, aux)`; a known one's has `add_effects` in `eta`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pmglmm.core.problem import ClusterTerm
from pmglmm.families import Family
from pmglmm.families.links import LINKS, ProbabilityLink
from pmglmm.families.mixing import get_mixing
from pmglmm.inference.prediction.joint_means import joint_mean

# The trapezoid rule errs by about exp(-pi**2 / step) on the sharpest inverse link, cloglog's.
ETA_STEP = 0.4
NORMAL_STEP, NORMAL_REACH = 0.6, 8.5  # in sds: errors of 1e-24 and 1e-17
STRETCHED_STEP, STRETCHED_REACH = 0.15, 22.0  # in asinh(u); Cauchy's tails then hold 4e-10
FURTHEST_ETA = 60.0  # a distance in eta beyond which heavy tails need no finer nodes
BLOCK_VALUES = 20_000  # rows times nodes in one call, so that few rows need few calls
SELDOM = 3.0  # sds, beyond which about 0.1% of effects lie
MOST_NODES = 20_000  # on each side; only an sd that has run away needs more


def add_effects(
    eta: np.ndarray, terms: Sequence[ClusterTerm], effects: Sequence[np.ndarray]
) -> np.ndarray:
    """`eta` plus each row's effects, (n_clusters, n_effects) per term. Unseen clusters add none."""
    pairs = zip(terms, effects, strict=True)
    for term, values in ((part, own) for whole, own in pairs for part in whole.parts):
        own = np.where(term.codes[:, None] >= 0, values[term.codes], 0.0)
        if eta.ndim > 1:
            eta = eta + np.einsum("jka,ja->jk", term.loadings(eta.shape[1]), own)
        else:
            eta = eta + (own[:, 0] if term.z is None else np.einsum("ja,ja->j", term.z, own))
    return eta


def unknown_sd(
    terms: Sequence[ClusterTerm], choleskys: Sequence[np.ndarray], n_predictors: int = 1
) -> np.ndarray:
    """Per row, the scale of the sum of the effects of those clusters that are unseen.

    For a row with several predictors it is a root of their covariance, with a column per effect.
    """
    pairs = zip(terms, choleskys, strict=True)
    parts = [(part, own * term.variance**0.5) for term, own in pairs for part in term.parts]
    if n_predictors > 1:
        roots = [
            (term.codes < 0)[:, None, None] * (term.loadings(n_predictors) @ factor)
            for term, factor in parts
        ]
        return np.concatenate(roots, axis=2)
    variance = np.zeros(len(terms[0].codes))
    for term, factor in parts:
        loadings = factor if term.z is None else term.z @ factor
        variance += (term.codes < 0) * np.square(loadings).sum(axis=1)
    return np.sqrt(variance)


def average(
    function: Callable[[np.ndarray], np.ndarray],
    eta: np.ndarray,
    sd: np.ndarray,
    mixing: str = "normal",
    growth: float = 0.0,
) -> np.ndarray:
    """The mean of `function(eta + sd * u)` over `u`. It may grow like exp(growth * eta).

    `function` gets a flat array, with all the rows for one node after another. It may give
    several values for each entry.
    """
    largest = float(np.max(sd, initial=0.0))
    if largest == 0:
        return function(eta)
    if mixing == "normal":
        step, reach = min(NORMAL_STEP, ETA_STEP / largest), NORMAL_REACH + growth * largest
    else:
        distance = min(float(np.abs(eta).max()), FURTHEST_ETA) + math.pi
        step, reach = min(STRETCHED_STEP, ETA_STEP / math.hypot(largest, distance)), STRETCHED_REACH
    half = min(math.ceil(reach / step), MOST_NODES)
    t = np.linspace(-reach, reach, 2 * half + 1)
    u, width = (t, 1.0) if mixing == "normal" else (np.sinh(t), np.cosh(t))
    weights = width * np.exp(get_mixing(mixing).logp(u))
    u, weights = u[weights > 0], weights[weights > 0] / weights.sum()
    eta, sd = np.broadcast_arrays(eta, sd)
    total, size = np.zeros(()), max(BLOCK_VALUES // eta.size, 1)
    for first in range(0, len(u), size):
        at = eta.ravel() + np.outer(u[first : first + size], sd)
        values = function(at.ravel())
        shape = (len(at), *eta.shape, *values.shape[1:])
        total = total + np.tensordot(weights[first : first + size], values.reshape(shape), 1)
    return total


def over_nodes(function: Callable[..., np.ndarray], aux: Any) -> Callable[[np.ndarray], np.ndarray]:
    """A function of `eta` and `aux` as `average` takes it. A value of `aux` may differ by row."""
    return lambda at: function(
        at, [np.resize(one, len(at)) if np.ndim(one) else one for one in aux]
    )


def _matters(family: Family, eta: np.ndarray, roots: np.ndarray, aux: np.ndarray) -> np.ndarray:
    """Per predictor, whether its effects change the mean at all, as those of a spread do not."""
    mean, far = family.mean(eta, aux), NORMAL_REACH * np.linalg.norm(roots, axis=2)
    matters = np.ones(eta.shape[1], dtype=bool)
    for k, axis in enumerate(np.eye(len(matters))[1:], start=1):
        ends = (family.mean(eta + sign * axis * far, aux) for sign in (1, -1))
        matters[k] = family.has_categories or any((end != mean).any() for end in ends)
    return matters


def population_mean(
    family: Family, eta: np.ndarray, sd: np.ndarray, aux: np.ndarray, mixing: str = "normal"
) -> np.ndarray:
    """The mean over effects of scale `sd`: infinite or NaN where heavy tails leave it none."""
    if not sd.any():
        return family.mean(eta, aux)
    inner, first, aux_by_row = family.unwrap(eta, aux)
    if sd.ndim == 3:
        sd = sd * _matters(family, eta, sd, aux)[:, None]
        if sd[:, 1:].any() or first.ndim > 1:
            return joint_mean(family, eta, sd, aux)
        sd = np.linalg.norm(sd[:, 0], axis=1)
    return average_of_link(over_nodes(inner.mean, aux_by_row), family.link, first, sd, mixing)


def _gain(link: str, eta: np.ndarray, sd: np.ndarray) -> np.ndarray | None:
    """The average of eta² or of 1 / eta over normal effects, relative to its value without them.

    The latter is a principal value, which means something only if effects seldom reach the pole.
    """
    from scipy.special import dawsn

    with np.errstate(all="ignore"):
        z = np.abs(eta) / sd
        if link == "sqrt":
            return 1 + np.where(sd > 0, z**-2, 0.0)
        if link == "inverse" and not (z < SELDOM).any():
            return np.where(sd > 0, math.sqrt(2) * z * dawsn(z / math.sqrt(2)), 1.0)
    return None


def _in_proportion(function: Callable[..., np.ndarray], link: str, n_rows: int, eta: float) -> bool:
    """Whether it is a multiple of the inverse link, to judge by this point and the next."""
    lower, upper = (function(np.full(n_rows, at)) / LINKS[link].mean(at) for at in (eta, eta + 1))
    return np.allclose(upper, lower, rtol=1e-9, atol=0)


def average_of_link(
    function: Callable[[np.ndarray], np.ndarray],
    link: str,
    eta: np.ndarray,
    sd: np.ndarray,
    mixing: str,
) -> np.ndarray:
    """As `average`, of a mean with that link, and in closed form where there is one."""
    if isinstance(LINKS.get(link), ProbabilityLink) or not sd.any():
        return average(function, eta, sd, mixing)
    mean = function(eta)
    if link == "identity":
        return np.where((sd > 0) & (mixing == "cauchy"), np.nan, mean)
    if link != "log":
        gain = _gain(link, eta, sd) if mixing == "normal" else None
        if gain is not None and _in_proportion(function, link, len(eta), 1.0):
            return mean * gain
        raise ValueError(
            f'Under link="{link}" some effects give no valid mean, so there is no average '
            'over the population. Use given="typical".'
        )
    if not _in_proportion(function, link, len(eta), -1.0):  # as when zeros are cut off
        if mixing != "normal":
            raise ValueError(
                "The average of this family's mean over the population needs normal mixing. "
                'Use given="typical".'
            )
        return average(function, eta, sd, growth=1.0)
    with np.errstate(over="ignore", divide="ignore"):
        if mixing == "normal":
            return mean * np.exp(sd * sd / 2)
        if mixing == "logistic":  # its moment generating function is pi s / sin(pi s)
            return np.where(sd < 1, mean / np.sinc(sd), np.inf)
    return np.where(sd > 0, np.inf, mean)
