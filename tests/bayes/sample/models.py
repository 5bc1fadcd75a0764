import arviz as az
import numpy as np
import pymc as pm
from scipy import special, stats

SCORES = np.array([28, 8, -3, 7, -1, 1, 18, 12.0])
ERRORS = np.array([15, 10, 16, 11, 9, 11, 10, 18.0])
QUIET = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def eight_schools():
    """Centred, which is the form in which NUTS diverges."""
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Normal("theta", mu, tau, dims="school")
        pm.Deterministic("lead", theta - mu, dims="school")
        pm.Deterministic("variance", tau**2)
        pm.Normal("y", theta, pm.Data("se", ERRORS, dims="school"), observed=SCORES, dims="school")
    return model


def crossed(n_persons=40, n_items=6):
    rng = np.random.default_rng(3)
    person, item = (x.ravel() for x in np.indices((n_persons, n_items)))
    eta = rng.normal(size=n_persons)[person] + rng.normal(0, 0.8, n_items)[item]
    with pm.Model() as model:
        by_item = pm.HalfNormal("sd_item", 1) * pm.Normal("item", shape=n_items)
        by_person = pm.HalfNormal("sd_person", 1) * pm.Normal("person", shape=n_persons)
        logit = pm.Normal("b", 0, 1) + by_item[item] + by_person[person]
        pm.Bernoulli("y", logit_p=logit, observed=rng.binomial(1, special.expit(eta)))
    return model


def account(idata):
    return idata["posterior"].attrs["pmglmm_account"]


def assert_uniform(ranks, n_kept, rng):
    for series in np.transpose(ranks):
        assert (
            stats.kstest((series + rng.random(len(series))) / (n_kept + 1), "uniform").pvalue > 1e-3
        )


def mcse(draws, **options):
    return np.asarray(az.mcse(draws, **options)).item()
