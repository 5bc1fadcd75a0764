"""What a round trip to Dask's workers costs, and so the size from which more machines pay.

An evaluation of n rows takes n c on one core, and t + n c / w on w of them, where t is the round
trip. So they gain from n = t / (c (1 - 1 / w)). Run `python -m benchmarks.cluster`.
"""

import statistics
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import pmglmm
from pmglmm.integration.partitions.problem import integrator_of

FORMULA = "y ~ a + b + c + (1|g)"
N_WORKERS, CLUSTER_ROWS = 2, 10
PARTITIONS = (2, 8, 32)
IDLE_ROWS = 100  # per partition, so that an evaluation is all round trip
LARGE_ROWS = 2_000_000
POINT = np.array([0.0, 0.5, -0.5, 0.25, 1.0])


def simulate(n_rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g, x = rng.permutation(n_rows) // CLUSTER_ROWS, rng.normal(size=(n_rows, 3))
    eta = x @ POINT[1:4] + rng.normal(size=g.max() + 1)[g]
    return pd.DataFrame(x, columns=list("abc")).assign(g=g, y=eta > rng.logistic(size=n_rows))


def median_time(work: Callable[[], Any], repeats: int) -> float:
    """After one run that warms up. A fit waits for every round trip, not only for the quickest."""
    return statistics.median(timeit.repeat(work, number=1, repeat=repeats + 1)[1:])


def model_of(data: Any) -> pmglmm.Model:
    return pmglmm.Model(FORMULA, data, family="bernoulli")


def evaluation_time(model: pmglmm.Model, repeats: int) -> float:
    """Of the log-likelihood and its gradient."""
    problem = model._design.outline
    likelihood = integrator_of(problem, model._family, "auto").over(problem)
    return median_time(lambda: likelihood(POINT, 1), repeats)


def main() -> None:
    large = simulate(LARGE_ROWS)
    per_row = evaluation_time(model_of(large), 5) / LARGE_ROWS
    print(
        f"One core evaluates a row in {per_row * 1e9:.3g} ns (logit, clusters of {CLUSTER_ROWS})."
    )
    local = model_of(large)
    alone = (
        median_time(lambda: model_of(large), 3),
        median_time(lambda: local.fit_ml(n_threads=1), 3),
    )
    expected = local.fit_ml()
    # Without a dashboard the scheduler still serves its health, by default on a fixed port.
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    options = {"host": "127.0.0.1", "threads_per_worker": 1, **quiet}
    with LocalCluster(n_workers=N_WORKERS, **options) as cluster, Client(cluster):
        print("\n| Partitions | Round trip | Rows from which a core for each beats one core |")
        print("| --- | --- | --- |")
        for n in PARTITIONS:
            model = model_of(dd.from_pandas(simulate(IDLE_ROWS * n), npartitions=n))
            trip = evaluation_time(model, 50)
            rows = float(f"{trip / (per_row * (1 - 1 / n)):.2g}")
            print(f"| {n} | {trip * 1e3:.3g} ms | {rows:,.0f} |", flush=True)

        with tempfile.TemporaryDirectory() as folder:
            for i, own in enumerate(np.array_split(np.arange(LARGE_ROWS), N_WORKERS)):
                large.iloc[own].to_parquet(Path(folder, f"{i}.parquet"))
            frame = dd.read_parquet(folder)
            model = model_of(frame)
            spread = (median_time(lambda: model_of(frame), 3), median_time(model.fit_ml, 3))
            fit = model.fit_ml()
    print(f"\n| {LARGE_ROWS:,} rows | Model | fit_ml |\n| --- | --- | --- |")
    print(f"| In memory, one thread | {alone[0]:.3g} s | {alone[1]:.3g} s |")
    print(f"| From Parquet, {N_WORKERS} workers | {spread[0]:.3g} s | {spread[1]:.3g} s |")
    gaps = {
        name: np.abs(getattr(fit, name) - getattr(expected, name)).max()
        for name in ("coef", "se", "sd")
    }
    gaps["loglik, relative"] = abs(fit.loglik / expected.loglik - 1)
    print("\nThey differ by", ", ".join(f"{gap:.0e} ({name})" for name, gap in gaps.items()))
    if not max(gaps.values()) < 1e-8:
        raise SystemExit("The two fits disagree.")


if __name__ == "__main__":
    main()
