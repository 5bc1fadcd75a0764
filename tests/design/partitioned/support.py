import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd

import pmglmm

AGREEMENT = 1e-8


def simulate(n_rows=1500, n_clusters=120, seed=0):
    """Clusters `g` within `h`, with scattered rows. `f` is sorted, so files lack levels."""
    rng = np.random.default_rng(seed)
    g, x = rng.integers(0, n_clusters, n_rows), rng.normal(size=n_rows)
    f = np.sort(rng.integers(0, 4, n_rows))
    own, slope, outer = rng.normal(size=(3, n_clusters))
    eta = 0.5 * x + 0.2 * f - 0.3 + 0.8 * own[g] + 0.5 * x * slope[g] + 0.7 * outer[g // 6]
    trials, time = rng.integers(1, 6, n_rows), rng.uniform(0.5, 2, n_rows)
    chance, latent = 1 / (1 + np.exp(-eta)), eta + rng.logistic(size=n_rows)
    count = rng.poisson(time * np.exp(eta / 2) * rng.gamma(3, 1 / 3, n_rows) * 2)
    columns = {
        "g": g,
        "h": g // 6,
        "x": x,
        "f": np.array(["d", "b", "c", "a"])[f],
        "time": time,
        "w": rng.integers(1, 4, n_rows),
        "trials": trials,
        "y": (latent > 0).astype(int),
        "successes": rng.binomial(trials, chance),
        "count": count * (rng.random(n_rows) < 0.8),
        "size": 10 + eta + rng.normal(size=n_rows) * np.exp(0.15 * own[g]),
        "amount": rng.gamma(4, np.exp(eta / 2) / 4),
        "grade": np.digitize(latent, [-1, 1]),
    }
    return pd.DataFrame(columns)


def from_parquet(data, folder, n_files=4):
    for i, rows in enumerate(np.array_split(np.arange(len(data)), n_files)):
        data.iloc[rows].to_parquet(folder / f"part.{i:03}.parquet")
    return dd.read_parquet(folder)


def with_warnings(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmglmm.PmglmmWarning)
        found = work()
    return found, [str(w.message) for w in caught if issubclass(w.category, pmglmm.PmglmmWarning)]


def assert_same_fit(fit, expected, tolerance=AGREEMENT):
    for name in ("coef", "se", "sd", "corr", "aux"):
        found, wanted = getattr(fit, name), getattr(expected, name)
        pd.testing.assert_series_equal(found, wanted, rtol=0, atol=tolerance)
    assert abs(fit.loglik - expected.loglik) < tolerance
    assert (fit.n_obs, fit.integration) == (expected.n_obs, expected.integration)
