"""What the precision of linked effects adds to Laplace's approximation and to its gradient.

With m the mode and q as in `laplace.kernel`, a change of Q moves the log-likelihood by

    d log det Q / 2 - trace(H⁻¹ dQ) / 2 - mᵀ dQ m / 2 - qᵀ dQ m
"""

from typing import Any

import numpy as np

from pmglmm.integration.laplace.workspace import JointMode, LaplaceWorkspace
from pmglmm.integration.linked.structure import LinkedStructure


class LinkedWorkspace:
    def __init__(self, joint: Any, structure: LinkedStructure) -> None:
        self._structure, self._inner = structure, LaplaceWorkspace(joint, structure.solver)

    def run(self, inputs: tuple[Any, ...], order: int, warm: bool = False) -> JointMode:
        structure, (eta, scale, scale_stride, aux) = self._structure, inputs
        if scale_stride:
            raise ValueError("Linked effects need one scale for all their clusters.")
        half_log_det = structure.precision(scale, self._inner.mode.links)
        mode = self._inner.run((eta, scale[structure.sources], 0, aux), order, warm)
        loglik, d_scale = mode.values.loglik, np.zeros((len(half_log_det), len(scale)))
        if mode.found:
            loglik = loglik + half_log_det
        if mode.found and order:
            d_scale, u, q = structure.to_scale(mode.values.d_scale), mode.u, mode.shift
            for change in structure.changes(scale):
                a, b, cell, weight = structure.weighted_links(change)
                by_link = weight * (mode.inverse[cell] + u[a] * (u[b] + q[b]) + q[a] * u[b])
                by_effect = -np.bincount(a, by_link, structure.n_all)
                by_effect[change.effects] += change.precision.half_log_det
                d_scale[:, change.place] = np.bincount(structure.owner, by_effect)
        return mode._replace(values=mode.values._replace(loglik=loglik, d_scale=d_scale))
