"""The cluster effects at an estimate, as labelled frames."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pmglmm.core.problem import INTERCEPT, ClusterTerm, Problem
from pmglmm.families import Family
from pmglmm.fitting.estimate import Estimate
from pmglmm.integration.choice import build_integrator


def effect_frames(problem: Problem, family: Family, estimate: Estimate) -> dict[str, pd.DataFrame]:
    """Per factor, a row per cluster; the columns are `(effect, statistic)` if there are slopes."""
    if estimate.fixed_effects is not None:
        (term,) = problem.terms
        return {term.factor: pd.DataFrame(estimate.fixed_effects, term.labels, ["estimate", "se"])}
    integrator = build_integrator(problem.response, problem.terms, family, estimate.options.n_nodes)
    scale = estimate.parameters.scale(estimate.values)
    found = integrator.effects(problem.eta(estimate.part("coef")), scale, estimate.part("aux"))
    parts: dict[str, dict[str, pd.DataFrame]] = {}
    for term, effects in zip(problem.terms, found, strict=True):
        own = parts.setdefault(_key(term, problem.terms), {})
        for name, values in zip(term.names, np.transpose(effects), strict=True):
            frame = pd.DataFrame(values, term.labels, list(effects._fields))
            own[INTERCEPT if term.covariance.serial else name] = frame
    return {
        factor: frames[INTERCEPT] if list(frames) == [INTERCEPT] else pd.concat(frames, axis=1)
        for factor, frames in parts.items()
    }


def _key(term: ClusterTerm, terms: Sequence[ClusterTerm]) -> str:
    """Its factor, unless the term cannot share a frame with others of that."""
    others = [one for one in terms if one is not term and one.factor == term.factor]
    repeats = not term.covariance.entrywise and any({*one.names} & {*term.names} for one in others)
    if repeats or (others and term.covariance.serial):
        return f"{term.structure}({term.covariance.stem})|{term.factor}"
    return term.factor
