"""Seeded data for the benchmarks: standard normal covariates and normal cluster effects."""

from typing import NamedTuple

import numpy as np
import pandas as pd

COEF = np.array([-0.5, 0.5, -0.4, 0.3, -0.2, 0.1])  # the intercept first
MANY_ITEMS = 1_000  # of more, a cluster draws with replacement, which needs no table of all pairs


class Workload(NamedTuple):
    seed: int
    n_clusters: int
    size: int  # rows in a cluster; their median if `size_sd` is positive
    n_covariates: int
    family: str = "bernoulli"
    sd: float = 1.0
    size_sd: float = 0.0  # of the log sizes; if positive, the rows are shuffled
    slope_sd: float = 0.0  # of the slopes on x1
    corr: float = 0.0  # of intercept and slope
    n_items: int = 0  # levels of a crossed factor h
    item_sd: float = 0.0

    @property
    def covariates(self) -> list[str]:
        return [f"x{j + 1}" for j in range(self.n_covariates)]

    @property
    def formula(self) -> str:
        effects = ["(1 + x1 | g)" if self.slope_sd else "(1 | g)"] + ["(1 | h)"] * bool(
            self.n_items
        )
        return "y ~ " + " + ".join(self.covariates + effects)

    def frame(self, times: float = 1) -> pd.DataFrame:
        """The data, with `times` as many clusters."""
        rng, n = np.random.default_rng(self.seed), round(self.n_clusters * times)
        sizes = np.maximum(np.rint(self.size * rng.lognormal(0, self.size_sd, n)), 1).astype(int)
        g = np.arange(n).repeat(sizes)
        if self.size_sd:
            rng.shuffle(g)
        x = rng.standard_normal((len(g), self.n_covariates))
        frame = pd.DataFrame(x, columns=self.covariates).assign(g=g)
        u = rng.standard_normal((2, n))
        slope = self.slope_sd * np.array([self.corr, np.sqrt(1 - self.corr**2)]) @ u
        eta = COEF[0] + x @ COEF[1 : self.n_covariates + 1] + self.sd * u[0, g] + slope[g] * x[:, 0]
        if self.n_items:
            if self.n_items <= MANY_ITEMS:
                chosen = np.argsort(rng.random((n, self.n_items)), axis=1)[:, : self.size]
            else:
                chosen = rng.integers(self.n_items, size=(n, self.size))
            frame["h"] = h = np.sort(chosen, axis=1).ravel()
            eta += rng.normal(0, self.item_sd, self.n_items)[h]
        if self.family == "poisson":
            return frame.assign(y=rng.poisson(np.exp(eta)))
        return frame.assign(y=rng.binomial(1, 1 / (1 + np.exp(-eta))))


WORKLOADS = {
    "small": Workload(1, 1_000, 5, 1),
    "pairs": Workload(2, 5_000, 2, 2, sd=2.0),
    "large": Workload(3, 20_000, 10, 5),
    "ragged": Workload(4, 5_000, 6, 3, size_sd=1.2),
    "counts": Workload(5, 20_000, 10, 3, "poisson", sd=0.5),
    "slopes": Workload(6, 2_000, 10, 1, slope_sd=0.7, corr=0.4),
    "crossed": Workload(7, 500, 40, 1, n_items=100, item_sd=0.7),
    "thin": Workload(8, 3_000, 4, 1, sd=1.5, n_items=60, item_sd=0.7),
    "ratings": Workload(9, 10_000, 20, 2, n_items=3_000, item_sd=0.7),
    "vast": Workload(10, 50_000, 20, 2, n_items=20_000, item_sd=0.7),
}
