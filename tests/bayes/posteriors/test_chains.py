"""Joining posteriors that were sampled apart."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pmglmm
from pmglmm.bayes.storage.posterior import groups
from tests.bayes.posteriors.support import QUIET, cbpp

pytestmark = [pytest.mark.stack, pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning")]


def run(seed, model=None, **options):
    options = {"draws": 20, "chains": 2, "random_seed": seed, "progressbar": False} | options
    return (model or cbpp()).sample(method="independence", **options)


def test_joined_chains_are_a_whole_posterior(tmp_path):
    parts = [run(1), run(2, chains=1), run(3)]
    for part in parts:
        pmglmm.recover_effects(part, **QUIET)
    pmglmm.concat_chains(parts).to_netcdf(tmp_path / "joined.nc")
    joined = az.from_netcdf(tmp_path / "joined.nc")
    assert list(joined["posterior"]["chain"].values) == [0, 1, 2, 3, 4]
    assert joined.attrs["pmglmm_format"] == 1
    assert "log_marginal_likelihood" not in joined["sample_stats"].attrs
    for idata in [joined, *parts]:
        pmglmm.compute_log_likelihood(idata, progressbar=False)
    for group, name in [("posterior", "y_effect"), ("sample_stats", "lp"), ("log_likelihood", "y")]:
        expected = np.concatenate([groups(part)[group][name].values for part in parts])
        np.testing.assert_allclose(joined[group][name], expected)


def test_unlike_posteriors_are_refused():
    one, data = run(1), pmglmm.datasets.load("cbpp")
    for other, message in [
        (run(1), "same draws"),
        (run(2, draws=30), "number of draws"),
        (run(2, n_nodes=1), "n_nodes"),
        (run(2, cbpp(priors={"sd": pm.HalfNormal.dist(0.1)})), "priors"),
        (run(2, cbpp(data.assign(herd=data.herd.values[::-1]))), "pmglmm_model"),
        (pmglmm.recover_effects(run(2), **QUIET), "variables"),
        (pmglmm.compute_log_likelihood(run(2), progressbar=False), "Only some"),
        (pmglmm.reweight(run(2, n_nodes=1), **QUIET), "reweighted"),
        (None, "no posterior"),
    ]:
        with pytest.raises(ValueError, match=message):
            pmglmm.concat_chains([one, other])
    with pytest.raises(ValueError, match="list"):
        pmglmm.concat_chains(one)
