"""Posteriors of each format, whose files are never written again: they stand for users' own."""

import json
import subprocess
import sys

import arviz as az
import numpy as np
import pytest
import xarray as xr

import pmglmm
from pmglmm.bayes.storage import stored
from pmglmm.bayes.storage.posterior import groups
from tests.bayes.posteriors.support import QUIET, cbpp
from tests.compatibility import store

FOLDER = store.HERE / "format_1"
SAVED = [FOLDER / "arviz_0.nc", FOLDER / "arviz_1.nc"]


@pytest.mark.stack
@pytest.mark.parametrize("name", store.FORMATS)
def test_the_stored_model_is_read_whole(name):
    found, model = groups(az.from_netcdf(store.path_of(name))), store.model_of(name)
    assert found["posterior"].attrs["pmglmm_format"] == store.FORMATS[name]
    for record in (
        stored.read(found[stored.GROUP]),
        stored.record_of(model._design, model._family),
    ):
        assert stored.difference(record, found[stored.GROUP]) is None


@pytest.mark.parametrize("name", store.FORMATS)
def test_the_file_alone_gives_the_likelihood_that_it_gave(name):
    idata = az.from_netcdf(store.path_of(name))
    then = groups(idata)["log_likelihood"].copy(deep=True)
    del idata["log_likelihood"]
    store.with_likelihood(idata, name)
    xr.testing.assert_allclose(groups(idata)["log_likelihood"], then, atol=1e-3)


@pytest.mark.stack
@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_format_1_from_either_stack_still_serves(path):
    idata, model = az.from_netcdf(path), cbpp()
    effects = pmglmm.recover_effects(idata, **QUIET)["posterior"]["y_effect"]
    np.testing.assert_allclose(
        effects.mean(["chain", "draw"]), model.fit_map().effects["herd"]["mean"], atol=0.25
    )
    ours = model.predict(idata, pmglmm.datasets.load("cbpp"))["mean"]
    np.testing.assert_allclose(ours, model.fit_map().predict(), atol=0.04)


@pytest.mark.stack
def test_a_new_process_needs_neither_the_model_nor_pymc():
    code = (
        "import sys, arviz, pmglmm\n"
        "idata = arviz.from_netcdf(sys.argv[1])\n"
        "pmglmm.recover_effects(idata, progressbar=False, random_seed=1)\n"
        "pmglmm.compute_log_likelihood(idata, progressbar=False)\n"
        "assert 'pymc' not in sys.modules\n"
        "print(idata['posterior']['y_effect'].values[0, 0].tolist())"
    )
    other = SAVED[az.__version__.startswith("0.")]
    run = subprocess.run([sys.executable, "-c", code, other], capture_output=True, check=True)
    here = pmglmm.recover_effects(az.from_netcdf(other), **QUIET)["posterior"]["y_effect"]
    np.testing.assert_allclose(json.loads(run.stdout), here[0, 0])
