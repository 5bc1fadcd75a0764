"""The warnings of a sampler: chains that did not mix, and integrals that missed their accuracy."""

from typing import Any

import arviz as az
import numpy as np

from pmglmm.core.errors import AccuracyWarning, ConvergenceWarning, warn
from pmglmm.integration.base import TOTAL_TOLERANCE

# Sound chains of ordinary length pass these, and chains that fail them cannot be used.
MOST_RHAT, LEAST_ESS = 1.05, 100


def check_draws(values: np.ndarray, labels: list[str], stats: Any) -> None:
    """`values` is (chain, draw, value), and `stats` maps names to the sampler's statistics."""
    faults = []
    if "diverging" in stats and (n := int(stats["diverging"].sum())):
        faults.append(f"{n:,} of its transitions diverged (try target_accept=0.95)")
    if values.shape[1] >= 4:  # the fewest for which ArviZ has diagnostics
        series = np.moveaxis(values, -1, 0)
        ess = np.nan_to_num([float(az.ess(one)) for one in series])
        rhat = np.array([float(az.rhat(one)) if len(one) > 1 else 1.0 for one in series])
        if not rhat.max() <= MOST_RHAT:
            faults.append(f"R-hat is {rhat.max():.2f} for {labels[int(rhat.argmax())]}")
        if ess.min() < LEAST_ESS:
            faults.append(f"the bulk ESS is {ess.min():.0f} for {labels[int(ess.argmin())]}")
    if faults:
        warn(
            f"The posterior may be unreliable: {', and '.join(faults)}. "
            "Take more draws, or give firmer priors.",
            ConvergenceWarning,
        )


def check_rule(error: float) -> None:
    if error > TOTAL_TOLERANCE:
        warn(
            f"On some draws a finer rule changes the log-likelihood by {error:.2g}, which is more "
            f'than the {TOTAL_TOLERANCE} that n_nodes="auto" promises. Give sd a prior that keeps '
            "it from extreme values.",
            AccuracyWarning,
        )


def warn_of_proposal(acceptance: float, pareto_k: float) -> None:
    warn(
        f"The independence sampler's proposal fits this posterior poorly: it accepted "
        f"{acceptance:.0%} of draws, with a Pareto k of {pareto_k:.2f}. Its draws and "
        'its marginal likelihood cannot be trusted. Use NUTS: sample(method="nuts").',
        ConvergenceWarning,
    )
