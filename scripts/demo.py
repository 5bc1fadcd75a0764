"""Sample the eight schools both ways. Then fit the Ohio wheeze data by ML, MAP and NUTS."""

import time
from pathlib import Path

import arviz as az
import matplotlib
import pandas as pd
import pymc as pm

import pmglmm


def eight_schools() -> None:
    """The centred model of Rubin's (1981) data, whose funnel NUTS cannot enter."""
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        errors, scores = [15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]
        pm.Normal("y", theta, errors, observed=scores)
    rows = {}
    for name, sample in (("pm.sample()", pm.sample), ("pmglmm.sample()", pmglmm.sample)):
        start = time.perf_counter()
        idata = sample(model=model, chains=4, random_seed=1, progressbar=False)
        tau = idata["posterior"]["tau"].values
        rows[name] = {
            "seconds": round(time.perf_counter() - start, 1),
            "divergences": int(idata["sample_stats"]["diverging"].sum()),
            "ESS of tau": round(float(az.ess(tau))),
            "mean of tau": round(tau.mean(), 2),
            "P(tau < 0.5)": round((tau < 0.5).mean(), 3),
        }
    print(f"\nThe eight schools\n{pd.DataFrame.from_dict(rows, orient='index').to_string()}\n")


def ohio_wheeze() -> None:
    matplotlib.use("Agg")
    ohio = pmglmm.datasets.load("ohio")
    model = pmglmm.Model("resp ~ age + smoke + (1|id)", ohio, family="bernoulli")
    ml = model.fit_ml()
    print(ml, end="\n\n")

    idata = model.sample(random_seed=1, progressbar=False)
    comparison = pmglmm.compare_estimates({"ML": ml, "MAP": model.fit_map(), "NUTS": idata})
    columns = comparison.table[["estimate", "se"]].unstack(sort=False).swaplevel(axis=1)
    checks = az.summary(idata, kind="diagnostics", round_to="none")[["r_hat", "ess_bulk"]]
    table = pd.concat(
        {name: columns[name] for name in ("ML", "MAP", "NUTS")} | {"ArviZ": checks}, axis=1
    )
    print(table.astype(float).round(3).astype({("ArviZ", "ess_bulk"): int}).to_string())

    path = Path("output", "ohio.png")
    path.parent.mkdir(exist_ok=True)
    comparison.plot()[0].figure.savefig(path, dpi=130)
    print(f"\nSaved {path}")


if __name__ == "__main__":
    eight_schools()
    ohio_wheeze()
