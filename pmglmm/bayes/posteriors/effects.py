"""The cluster effects of a posterior: all their draws, or a summary."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pmglmm.bayes.posteriors.kept_effects import given_terms, kept_effects, usable_terms
from pmglmm.bayes.posteriors.sampled import Sampled
from pmglmm.bayes.posteriors.tally import STATISTICS, Tally, check_tally
from pmglmm.bayes.posteriors.walk import Walk
from pmglmm.core.errors import AccuracyWarning, warn
from pmglmm.core.problem import ClusterTerm
from pmglmm.families.mixing import get_mixing
from pmglmm.integration.effects.recovery import Recovery


def _sizes(sampled: Sampled) -> list[int]:
    return [term.n_clusters * term.n_effects for term in sampled.terms]


def new_effects(
    terms: Sequence[ClusterTerm], scale: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Each term's effects as (n_clusters, n_effects), drawn from the mixing distribution."""
    start, effects = 0, []
    for term in terms:
        covariance = term.covariance
        own, start = scale[..., start : start + covariance.n_scale], start + covariance.n_scale
        u = get_mixing(term.mixing).sample(rng, (term.n_clusters, term.n_effects))
        effects.append(u * own if term.is_intercept else term.effects(own.ravel(), u))
    return effects


def each_draw(sampled: Sampled, walk: Walk) -> Iterator[list[np.ndarray]]:
    """At each draw, each term's effects as (n_clusters, n_effects). Sampled ones are kept."""
    kept = {i: kept_effects(sampled, i) for i in usable_terms(sampled)}
    rest = given_terms(sampled, list(kept))
    for draw, found in enumerate(_new_draws(rest, walk) if rest.terms else [[]] * rest.n_draws):
        new = iter(found)
        yield [kept[i][draw] if i in kept else next(new) for i in range(len(sampled.terms))]


def _new_draws(sampled: Sampled, walk: Walk) -> Iterator[list[np.ndarray]]:
    recovery = Recovery(sampled.response, sampled.terms, sampled.family)
    recovery.survey(sampled.at, sampled.n_draws)

    def start(rng: np.random.Generator) -> Callable[[int], list[np.ndarray]]:
        sampler = recovery.sampler(rng)
        return lambda i: sampler(*sampled.at(i))

    yield from walk.over(sampled.n_draws, sum(_sizes(sampled)), start)
    if recovery.in_doubt:
        warn(
            "At some draws a cluster's effect has too extreme a distribution to be drawn from "
            "accurately. Give sd a prior that keeps it from extreme values.",
            AccuracyWarning,
        )


def effect_draws(sampled: Sampled, walk: Walk) -> list[np.ndarray]:
    """Each term's effects as (n_draws, n_clusters, n_effects)."""
    sizes = _sizes(sampled)
    whole = sampled.allocate((sum(sizes),), "effects", "Use summary=True")
    for i, effects in enumerate(each_draw(sampled, walk)):
        np.concatenate(effects, axis=None, out=whole[i])
    parts = zip(np.split(whole, np.cumsum(sizes)[:-1], axis=1), sampled.terms, strict=True)
    return [part.reshape(len(whole), term.n_clusters, -1) for part, term in parts]


def labelled_effects(sampled: Sampled, draws: list[np.ndarray]) -> dict[str, xr.DataArray]:
    return {
        name: sampled.labelled(draws[i], sampled.effect_axes(i))
        for i, name in enumerate(sampled.effect_names)
    }


def effect_summaries(sampled: Sampled, walk: Walk, level: float) -> dict[str, pd.DataFrame]:
    """A row per cluster. The columns are `(effect, statistic)` if the term has slopes."""
    check_tally(sum(_sizes(sampled)), "effects", "Take the effects from fit_map() instead")
    tallies, frames = [Tally(sampled.n_draws) for _ in sampled.terms], {}
    for effects in each_draw(sampled, walk):
        for tally, values in zip(tallies, effects, strict=True):
            tally.add(values.ravel())
    for name, term, tally in zip(sampled.effect_names, sampled.terms, tallies, strict=True):
        columns = STATISTICS
        if not term.is_scalar:
            columns = pd.MultiIndex.from_product([term.names, STATISTICS])
        values = tally.summarize(level).T.reshape(term.n_clusters, -1)
        frames[name] = pd.DataFrame(values, term.labels, columns)
    return frames
