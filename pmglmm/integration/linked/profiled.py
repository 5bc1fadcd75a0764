"""The profiled Gaussian likelihood of linked effects, whose penalty is uᵀQu."""

import numpy as np

from pmglmm.integration.base import NOTHING
from pmglmm.integration.gaussian.profiled import ProfiledGaussian, ProfiledSums, Solution
from pmglmm.integration.linked.structure import LinkedStructure


class LinkedGaussian(ProfiledGaussian):
    structure: LinkedStructure

    def __call__(self, scale: np.ndarray, order: int) -> Solution | None:
        """It has no average information."""
        return super().__call__(scale, min(order, 1))

    def moments(self, scale: np.ndarray) -> np.ndarray | None:
        structure, links = self.structure, np.empty(self.structure.links.n)
        zt, half_log_det = structure.scaled_design(scale), structure.precision(scale, links).sum()
        if not structure.factor(zt, -self._weights, self._factor, links):
            return None
        u = structure.solve(self._factor, structure.collect(zt, self._weighted))
        left = self._columns - structure.spread(zt, u)
        moments = left * self._weights @ left.T + structure.times_precision(links, u) @ u.T
        self._solved = (zt, links, half_log_det, u, left)
        return (moments + moments.T) / 2

    def sums(self, scale: np.ndarray, mix: np.ndarray, order: int) -> ProfiledSums:
        """It follows `moments` at the same scale."""
        structure, weights, (zt, links, prior, u, left) = (
            self.structure,
            self._weights,
            self._solved,
        )
        penalty = structure.times_precision(links, mix @ u) @ (mix @ u)
        half_log_det = structure.half_log_det(self._factor, self._inverse) - prior
        d_half_log_det = structure.to_scale(structure.d_half_log_det(zt, -weights, self._inverse))

        # M is a minimum over U, so only the changes of Λ and of Q themselves count.
        design, weighted = structure.design, left * weights
        half = np.zeros((len(scale), len(mix), len(mix)))
        for source, (row, entry) in zip(structure.sources, design.scale_entries, strict=True):
            rows = np.flatnonzero(z := design.z[row])
            effects = u[:, design.place[design.effect[entry], rows]]
            half[source] -= weighted[:, rows] * z[rows] @ effects.T
        for change in structure.changes(scale):
            a, b, cell, weight = structure.weighted_links(change)
            half[change.place] = u[:, a] * weight @ u[:, b].T
            d_prior = change.precision.half_log_det.sum()
            d_half_log_det[change.place] = weight @ self._inverse[cell] - d_prior
        misfit, d_moments = weights @ (mix @ left) ** 2 + penalty, half + half.swapaxes(1, 2)
        return ProfiledSums(
            float(misfit), half_log_det, d_moments, d_half_log_det, NOTHING, NOTHING
        )
