"""Whether a package's answer agrees with pmglmm's, and how far it is from the exact one."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.peers.fit import pmglmm_fit
from benchmarks.peers.races import Entrant, Race

# In standard errors. gpboost stops at a relative change of 1e-6 in the log-likelihood, which on
# 200,000 rows is up to one, and fixest at 1e-8.
AGREEMENT, FIXED_AGREEMENT = 1.0, 0.01
FINER = 2  # levels of quadrature beyond the fit's own


class Judge:
    """It makes pmglmm's fits at once, so that their kernels are compiled before any timing."""

    def __init__(self, race: Race, frame: pd.DataFrame) -> None:
        effects, self.race = "fixed" if race.fixed else "random", race
        self.fits = {
            ours.n_nodes: pmglmm_fit(frame, race.formula, race.family, ours.n_nodes or 0, effects)
            for ours in race.entrants
            if ours.package == "pmglmm"
        }
        self.default = self.fits[race.entrants[0].n_nodes]._fitted

    def _exact_loglik(self, values: np.ndarray) -> float:
        exact = self.default
        point = (exact.eta(values), exact.estimate.parameters.scale(values), exact.aux(values))
        return float(exact.integrator.by_cluster(*point, order=0, level=FINER).loglik.sum())

    def __call__(self, entrant: Entrant, loglik: float, values: list[float]) -> dict[str, Any]:
        """The gaps are from pmglmm's fit by the same method, and the errors from its exact one."""
        fit = self.fits.get(entrant.n_nodes)
        same, theirs = self.default.estimate if fit is None else fit._estimate, np.array(values)
        gaps = np.abs(theirs - same.values) / np.sqrt(same.covariance.diagonal())
        found = {"gap_in_se": gaps.max(), "loglik_gap": abs(loglik / same.loglik - 1)}
        if self.race.exact:
            exact = self.default.estimate
            errors = theirs[exact.parameters.slices["sd"]] / exact.part("sd") - 1
            found["sd_error"] = max(errors, key=abs)
            found["shortfall"] = self._exact_loglik(exact.values) - self._exact_loglik(theirs)
        return found


def agrees(race: Race, entrant: Entrant, row: dict[str, Any]) -> bool:
    """Fixed-effects packages drop clusters that say nothing, so only their estimates count."""
    if race.fixed:
        return row["gap_in_se"] < FIXED_AGREEMENT
    return row["gap_in_se"] < AGREEMENT and row["loglik_gap"] < entrant.tolerance
