"""Fits with a random slope, from the frame to standard errors, against glmer and glmmTMB."""

from collections.abc import Iterator

import pmglmm
from benchmarks.harness import Result, best_time, rscript, run_r
from benchmarks.workloads import WORKLOADS
from pmglmm.likelihood import NodeChoice

# Of two Laplace log-likelihoods. On this workload glmer's is 0.13 below glmmTMB's.
AGREEMENT = {"glmer": 0.25, "glmmTMB": 0.005}
PEERS = {
    "glmer": "lme4::glmer({formula}, d, family = binomial)",
    "glmmTMB": "glmmTMB::glmmTMB({formula}, d, family = binomial)",
}
R_CODE = """
fit <- function() {{ m <<- {call}; vcov(m) }}
invisible(fit())
cat(timed(fit, 2), as.numeric(logLik(m)), "\\n")
"""


def run() -> Iterator[Result]:
    if rscript() is None:
        return
    workload = WORKLOADS["slopes"]
    frame = workload.frame()

    def fit(n_nodes: NodeChoice) -> pmglmm.Fit:
        return pmglmm.Model(workload.formula, frame, family=workload.family).fit_ml(n_nodes=n_nodes)

    laplace, times = fit(1).loglik, {}
    for peer, call in PEERS.items():
        code = R_CODE.format(call=call.format(formula=workload.formula))
        times[peer], loglik = run_r(code, frame)
        if abs(loglik - laplace) > AGREEMENT[peer]:
            raise RuntimeError(f"{peer} has the log-likelihood {loglik}, and pmglmm {laplace}.")
    peer = min(times, key=times.__getitem__)
    yield Result("Laplace fit", "slopes", best_time(lambda: fit(1).se), peer, times[peer], target=5)
    exact = best_time(lambda: fit("auto").se)
    yield Result("exact fit", "slopes", exact, f"{peer}, Laplace", times[peer], target=1)
