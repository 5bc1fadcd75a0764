"""Fit the Ohio wheeze data by ML, MAP and NUTS, print them side by side, and save a plot."""

from pathlib import Path

import arviz as az
import matplotlib
import pandas as pd

import pmglmm


def main() -> None:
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
    main()
