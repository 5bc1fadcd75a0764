"""The kernel's time per row at 15 nodes, beside the machine's limit and across links."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import pmglmm
from benchmarks.harness import Result, best_times
from benchmarks.workloads import COEF, WORKLOADS
from pmglmm.compiler import LANES, Kernel, Vectors, aligned
from pmglmm.integration.choice import build_likelihood

N_NODES, N_MODE_STEPS, ROUNDS = 15, 4, 100
N_VECTORS, REPEATS = 64, 500  # operands that stay in the first cache


@Kernel
def divide(x: Vectors, out: Vectors) -> int:
    for repeat in range(REPEATS):
        for i in range(N_VECTORS):
            out[i] = x[repeat % N_VECTORS] / x[i]
    return 0


@Kernel
def exponentiate(x: Vectors, out: Vectors) -> int:
    for repeat in range(REPEATS):
        for i in range(N_VECTORS):
            out[i] = np.exp(x[repeat % N_VECTORS] - x[i])
    return 0


def _passes() -> dict[str, tuple[Callable[[], Any], int]]:
    """Work to time, and how many rows or operations it has. `eta` is the design's one column."""
    workload = WORKLOADS["large"]
    frame = workload.frame()
    frame["eta"] = COEF[0] + frame[workload.covariates].to_numpy() @ COEF[1:]
    x, out, n = aligned(N_VECTORS), aligned(N_VECTORS), N_VECTORS * REPEATS * LANES
    x[:] = np.random.default_rng(0).uniform(1, 2, x.shape)
    passes: dict[str, tuple[Callable[[], Any], int]]
    passes = {"division": (divide.bind(x, out), n), "exponential": (exponentiate.bind(x, out), n)}
    for link in ("logit", "probit", "cloglog"):
        model = pmglmm.Model("y ~ 0 + eta + (1|g)", frame, family="bernoulli", link=link)
        problem = model._design.problem
        likelihood = build_likelihood(problem, model._family, N_NODES)
        point = np.append(problem.basis.from_coef[0], workload.sd)
        passes[link] = partial(likelihood, point, 1), len(frame)
        by_cluster = partial(likelihood.integrator.by_cluster, *likelihood.split(point))
        passes[f"{link} by row"] = by_cluster, len(frame)
    return passes


def run() -> Iterator[Result]:
    passes = _passes()
    best = best_times({name: work for name, (work, _) in passes.items()}, ROUNDS)
    ns = {name: 1e9 * best[name] / n for name, (_, n) in passes.items()}
    n_divisions, n_exponentials = N_NODES + N_MODE_STEPS, 1 + 2 * N_NODES / WORKLOADS["large"].size
    limit = n_divisions * ns["division"] + n_exponentials * ns["exponential"]
    named = (
        f"{n_divisions} divisions of {ns['division']:.2f} ns and "
        f"{n_exponentials:g} exponentials of {ns['exponential']:.2f} ns"
    )
    yield Result("logit kernel, per row", "large", ns["logit"], named, limit, "ns", 1 / 2)
    for link in ("probit", "cloglog"):
        yield Result(f"{link} kernel", "large", ns[link], "logit", ns["logit"], "ns", 1 / 4)
    for link in ("logit", "probit", "cloglog"):
        measure = f"{link} kernel, in the user's row order"
        yield Result(measure, "large", ns[f"{link} by row"], "in tiles", ns[link], "ns")
