"""Ordered categories against ordinal::clmm, and overdispersed counts against glmmTMB.

Both have the rows and predictors of the workload `large`. The peers are slow, so each runs once.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import pmglmm
from benchmarks.harness import Result, best_time, rscript, run_r
from benchmarks.workloads import COEF, WORKLOADS

LARGE = WORKLOADS["large"]
THRESHOLDS = [-2.0, -0.8, 0.2, 1.5]
ALPHA = 2.0
AGREEMENT = 0.01  # between log-likelihoods; the peers stop a little short of their maxima


class Race(NamedTuple):
    family: str
    n_nodes: int  # of the peer
    peer: str
    call: str
    target: float


RACES = [
    Race(
        "cumulative",
        7,
        "ordinal::clmm, 7 nodes",
        f"ordinal::clmm({LARGE.formula}, transform(d, y = ordered(y), g = factor(g)), nAGQ = 7)",
        10,
    ),
    Race(
        "negativebinomial",
        1,
        "glmmTMB, Laplace",
        f"glmmTMB::glmmTMB({LARGE.formula}, d, family = glmmTMB::nbinom2)",
        5,
    ),
]


def frame(family: str) -> pd.DataFrame:
    data, rng = LARGE.frame(), np.random.default_rng(70)
    effect = rng.normal(0, LARGE.sd, LARGE.n_clusters)[data["g"]]
    eta = COEF[0] + data[LARGE.covariates].to_numpy() @ COEF[1:] + effect
    if family == "cumulative":
        return data.assign(y=np.searchsorted(THRESHOLDS, rng.logistic(eta)))
    return data.assign(y=rng.poisson(rng.gamma(ALPHA, np.exp(eta) / ALPHA)))


def peer_fit(race: Race) -> list[float]:
    """The peer's processor time and log-likelihood."""
    code = (
        f"loadNamespace('{race.call.split('::')[0]}')\n"
        f"took <- system.time(m <- {race.call})\n"
        "cat(took[1] + took[2], logLik(m), '\\n')"
    )
    return run_r(code, frame(race.family))


def _fit(family: str, data: pd.DataFrame, n_nodes: int | None) -> pmglmm.Fit:
    return pmglmm.Model(LARGE.formula, data, family=family).fit_ml(n_nodes=n_nodes or "auto")


def run() -> Iterator[Result]:
    if rscript() is None:
        return
    for race in RACES:
        fit = partial(_fit, race.family, frame(race.family))
        theirs, loglik = peer_fit(race)
        if abs((ours := fit(race.n_nodes).loglik) - loglik) > AGREEMENT:
            raise RuntimeError(f"{race.peer} has the log-likelihood {loglik}, and pmglmm {ours}.")
        for measure, n_nodes in (("equal nodes", race.n_nodes), ("exact", None)):
            took = best_time(partial(fit, n_nodes), repeats=2)
            target = race.target if n_nodes else None
            yield Result(f"{race.family}, {measure}", "large", took, race.peer, theirs, "s", target)
