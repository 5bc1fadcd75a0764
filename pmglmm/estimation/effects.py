"""The cluster effects at an estimate, as labelled frames."""

import numpy as np
import pandas as pd

from pmglmm.estimation.estimate import Estimate
from pmglmm.families import Family
from pmglmm.likelihood import build_integrator
from pmglmm.problem import Problem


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
        for name, values in zip(term.names, np.transpose(effects), strict=True):
            frame = pd.DataFrame(values, term.labels, list(effects._fields))
            parts.setdefault(term.factor, {})[name] = frame
    return {
        factor: frames["Intercept"] if list(frames) == ["Intercept"] else pd.concat(frames, axis=1)
        for factor, frames in parts.items()
    }
