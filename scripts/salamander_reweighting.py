"""How far Laplace's posterior for the salamanders is from the exact one, before and after
reweighting. The exact one is that of the model with latent effects.

Run it with `python scripts/salamander_reweighting.py`.
"""

from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pmglmm

QUIET: dict[str, Any] = {"random_seed": 1, "progressbar": False}


def latent_posterior(data: pd.DataFrame) -> Any:
    x = np.c_[np.ones(len(data)), data.wsf, data.wsm, data.wsf * data.wsm]
    with pm.Model():
        eta, sd = x @ pm.Normal("coef", 0, 2.5, shape=4), pm.HalfNormal("sd", 2.5, shape=2)
        for i, factor in enumerate(("female", "male")):
            codes, labels = pd.factorize(data[factor])
            eta += sd[i] * pm.Normal(factor, shape=len(labels))[codes]
        pm.Bernoulli("mate", logit_p=eta, observed=data.mate.to_numpy())
        return pm.sample(5000, chains=4, nuts_sampler="nutpie", **QUIET)


def describe(idata: Any) -> list[str]:
    draws = np.concatenate([idata["posterior"][name] for name in ("coef", "sd")], axis=-1)
    return [
        f"{one.mean():.2f} ({one.std():.2f}) ± {float(az.mcse(one)):.3f}"
        for one in np.moveaxis(draws, -1, 0)
    ]


def main() -> None:
    data = pmglmm.datasets.load("salamander")
    priors = {"coef": pm.Normal.dist(0, 2.5), "sd": pm.HalfNormal.dist(2.5)}
    formula = "mate ~ wsf * wsm + (1|female) + (1|male)"
    model = pmglmm.Model(formula, data, family="bernoulli", priors=priors)
    laplace = model.sample(n_nodes=1, **QUIET)
    reweighted = pmglmm.reweight(laplace, **QUIET)
    found = {"latent": latent_posterior(data), "Laplace": laplace, "reweighted": reweighted}
    labels = [*laplace["posterior"]["term"].values, *laplace["posterior"]["effect"].values]
    print("Mean (sd) ± the mean's Monte Carlo error")
    print(
        pd.DataFrame({name: describe(idata) for name, idata in found.items()}, labels).to_string()
    )
    print(pmglmm.check_integration(laplace, random_seed=1))
    print({k: v for k, v in reweighted["posterior"].attrs.items() if k.startswith("reweighting")})


if __name__ == "__main__":
    main()
