"""Who fits what, and how much faster pmglmm is meant to be."""

import io
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import run_r
from benchmarks.workloads import COEF, WORKLOADS

TIME_LIMIT = 150.0  # seconds for one fit
THRESHOLDS, ALPHA = [-2.0, -0.8, 0.2, 1.5], 2.0  # of the ordered response and the counts


class Entrant(NamedTuple):
    name: str
    package: str
    n_nodes: int | None = 1  # None is pmglmm's default
    # Of the log-likelihood, relative to pmglmm's by the same method. Optimisers stop short.
    tolerance: float = 1e-6


class Race(NamedTuple):
    frame: Callable[[], pd.DataFrame]
    formula: str
    family: str
    entrants: tuple[Entrant, ...]  # pmglmm's default fit comes first
    # Our fit, the peers of which the fastest counts, and the least ratio, or 0 for none.
    targets: tuple[tuple[Entrant, tuple[Entrant, ...], float], ...] = ()
    fixed: bool = False
    time_limit: float = TIME_LIMIT
    from_r: bool = False  # whether R supplies the data

    @property
    def exact(self) -> bool:
        """Whether there is an integral, and quadrature can find it."""
        return EXACT in self.entrants


EXACT = Entrant("pmglmm, exact", "pmglmm", None)
LAPLACE = Entrant("pmglmm, Laplace", "pmglmm")
SEVEN_NODES = Entrant("pmglmm, 7 nodes", "pmglmm", 7)
OURS = Entrant("pmglmm", "pmglmm", None)
GPBOOST = Entrant("gpboost", "gpboost", tolerance=2e-5)
GPBOOST_CROSSED = GPBOOST._replace(tolerance=5e-4)  # its determinant is then by Monte Carlo
GLMM = Entrant("glmm", "glmm")
GLMM_NODES = Entrant("glmm, 15 nodes", "glmm", 15, tolerance=1e-4)  # which is short of exact
GLMMTMB = Entrant("glmmTMB", "glmmTMB")
GLMER = Entrant("glmer", "lme4", tolerance=2e-5)  # it ends its search for the modes early
LMER = Entrant("lmer", "lme4")
CLMM = Entrant("clmm, 7 nodes", "ordinal", 7)
IN_R = (GLMMTMB, GLMER)
FIXEST, PYFIXEST = Entrant("fixest", "fixest", None), Entrant("pyfixest", "pyfixest", None)


def _simulated(name: str, entrants: tuple[Entrant, ...], *targets: tuple) -> Race:
    workload = WORKLOADS[name]
    return Race(workload.frame, workload.formula, workload.family, entrants, targets)


def _intercept(name: str, target: float) -> Race:
    entrants = (EXACT, LAPLACE, GPBOOST, GLMM, GLMM_NODES, *IN_R)
    return _simulated(name, entrants, (EXACT, (GPBOOST, *IN_R), target), (EXACT, (GLMM_NODES,), 0))


def _fixed(name: str, target: float | None = None) -> Race:
    targets = [] if target is None else [(OURS, (FIXEST, PYFIXEST), target)]
    return _simulated(name, (OURS, FIXEST, PYFIXEST), *targets)._replace(fixed=True)


def _other_response(family: str, times: float) -> pd.DataFrame:
    large, rng = WORKLOADS["large"], np.random.default_rng(70)
    frame = large.frame(times)
    effect = rng.normal(0, large.sd, large.n_clusters)[frame["g"]]
    eta = COEF[0] + frame[large.covariates].to_numpy() @ COEF[1:] + effect
    if family == "cumulative":
        return frame.assign(y=np.searchsorted(THRESHOLDS, rng.logistic(eta)))
    return frame.assign(y=rng.poisson(rng.gamma(ALPHA, np.exp(eta) / ALPHA)))


def _family(family: str, entrants: tuple[Entrant, ...], *targets: tuple, times: float = 1) -> Race:
    """The rows and predictors of `large`, with another kind of response."""
    frame = partial(_other_response, family, times)
    return _simulated("large", entrants, *targets)._replace(frame=frame, family=family)


def _ordered(times: float) -> Race:
    return _family(
        "cumulative", (EXACT, SEVEN_NODES, CLMM), (SEVEN_NODES, (CLMM,), 10), times=times
    )


def _from_lme4(name: str, formula: str, family: str, peers: tuple, target: float) -> Race:
    def frame() -> pd.DataFrame:
        text = run_r(f"write.csv(lme4::{name}, row.names = FALSE)")
        return pd.read_csv(io.StringIO(text), converters={"r2": "NY".index})  # glmm needs numbers

    ours = LAPLACE if family == "bernoulli" else OURS
    targets = ((ours, peers, target), (ours, (GLMM,), 0))
    return Race(frame, formula, family, (ours, GLMM, *peers), targets, from_r=True)


RACES = {
    "small": _intercept("small", 5),
    "pairs": _intercept("pairs", 5),
    "large": _intercept("large", 10),
    "ragged": _intercept("ragged", 10),
    "counts": _intercept("counts", 10),
    "slopes": _simulated(
        "slopes",
        (EXACT, LAPLACE, GLMM, GLMM_NODES, *IN_R),
        (EXACT, IN_R, 1),
        (EXACT, (GLMM_NODES,), 0),
        (LAPLACE, IN_R, 5),
    ),
    "crossed": _simulated(
        "crossed",
        (LAPLACE, GPBOOST_CROSSED, GLMM, *IN_R),
        (LAPLACE, (GPBOOST_CROSSED,), 3),
        (LAPLACE, (GLMM,), 0),
        (LAPLACE, IN_R, 5),
    ),
    "VerbAgg": _from_lme4(
        "VerbAgg", "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)", "bernoulli", IN_R, 5
    ),
    "InstEval": _from_lme4(
        "InstEval", "y ~ service + (1|s) + (1|d) + (1|dept)", "gaussian", (LMER,), 3
    ),
    "negativebinomial": _family(
        "negativebinomial",
        (EXACT, LAPLACE, GPBOOST, GLMM, GLMMTMB),
        (EXACT, (GPBOOST, GLMMTMB), 8),
        (EXACT, (GLMM,), 0),
        (LAPLACE, (GLMMTMB,), 5),
    ),
    # clmm needs many minutes for all the rows. A hundredth of them shows that the answers agree.
    "cumulative": _ordered(1)._replace(time_limit=60),
    "cumulative-small": _ordered(1 / 100),
    "small-fixed": _fixed("small"),
    "pairs-fixed": _fixed("pairs"),
    "large-fixed": _fixed("large", 3),
    "ragged-fixed": _fixed("ragged", 3),
    "counts-fixed": _fixed("counts", 3),
}
