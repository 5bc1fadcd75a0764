"""The effects of a fit to partitions, brought to the client because the user asked for them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.fitting.estimate import Estimate
from pmglmm.fitting.fixed.estimates import PartitionedEstimate
from pmglmm.inference.effects import effect_frames
from pmglmm.inference.fitted import Fitted
from pmglmm.integration.partitions.problem import Part


def _frames(part: Part, estimate: Estimate) -> dict[str, pd.DataFrame]:
    if isinstance(estimate, PartitionedEstimate):
        estimate = replace(estimate, fixed_effects=estimate.table(part))
    return effect_frames(part.problem, part.family, estimate)


def gather_effects(design: Any, estimate: Estimate) -> dict[str, pd.DataFrame]:
    """As `effect_frames`, for a `PartitionedDesign`."""
    found = design.outline.parts.map(_frames, replace(estimate, prior=None))
    frames = {}
    for name in found[0]:
        factor, codes = design.factors[name]
        joined = pd.concat([own[name] for own in found])
        frames[name] = joined.iloc[np.argsort(codes)].set_axis(factor.labels)
    return frames


@dataclass(frozen=True, eq=False)
class _WithModes(Fitted):
    known: list[np.ndarray]

    def modes(self, values: np.ndarray) -> list[np.ndarray]:
        assert values is self.estimate.values
        return self.known


def with_effects(fitted: Fitted, frames: dict[str, pd.DataFrame]) -> Fitted:
    """One that has the `modes` of these frames, at the estimate and nowhere else."""
    if fitted.fixed:
        (frame,) = frames.values()
        return replace(fitted, estimate=replace(fitted.estimate, fixed_effects=frame.to_numpy()))
    modes = []
    for term in fitted.problem.terms:
        frame = frames[term.factor]
        columns = [(name, "mode") for name in term.names] if frame.columns.nlevels > 1 else ["mode"]
        modes.append(frame[columns].to_numpy())
    return _WithModes(fitted.problem, fitted.family, fitted.estimate, modes)
