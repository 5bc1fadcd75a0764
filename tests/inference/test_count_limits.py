"""Counts past their stated limits are refused before anything is drawn."""

import numpy as np
import pytest

import pmglmm
from tests.design.support import sample

CALLS = {
    "simulate": lambda model, n: model.fit_ml().simulate(n_replicates=n),
    "power": lambda model, n: model.fit_ml().power(n_replicates=n),
    "bootstrap": lambda model, n: model.fit_ml().confint(method="bootstrap", n_replicates=n),
    "overdispersion": lambda model, n: model.fit_ml().test_overdispersion(n_replicates=n),
    "residuals": lambda model, n: model.fit_ml().residuals(kind="quantile", n_replicates=n),
    "clustering": lambda model, n: model.test_clustering(method="bootstrap", n_replicates=n),
    "integration": lambda model, n: pmglmm.check_integration(model.fit_ml(), n_samples=n),
}


def counts(n=60, **options):
    data = sample(n, y=lambda d: d.y + d.g % 10)
    return pmglmm.Model("y ~ x + (1|g)", data, family="poisson", **options)


@pytest.mark.parametrize("n", [1_000_001, np.int64(10**18), 10**30])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_too_many_replicates(call, n):
    with pytest.raises(ValueError, match=r"n_\w+ must be a whole number from \d+ to 1,000,000,"):
        call(counts(), n)


def test_too_many_simulated_values():
    with pytest.raises(ValueError, match="from 1 to 500,000,"):
        counts(2000).fit_ml().simulate(n_replicates=500_001)


@pytest.mark.parametrize("name", ["power", "bootstrap", "clustering"])
def test_weights_that_stand_for_too_many_rows(name):
    with pytest.raises(ValueError, match="20,000,000"):
        CALLS[name](counts(weights=np.full(60, 400_000)), 2)
