"""Fits of random models and of each pair of features: right and silent, or with a true warning."""

import itertools
import pickle
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import pmglmm
from tests.sweep.oracle import loglik
from tests.sweep.studies import FEATURES, Study, random_study

TOLERANCE = 3e-3  # what is promised of a log-likelihood, with the oracle's own error


def _use(fit, data):
    """What a user asks of any fit is finite."""
    reopened = pickle.loads(pickle.dumps(fit))
    assert str(reopened) == str(fit)
    assert np.isfinite(reopened.predict(data.head(), given="typical", scale="link")).all()
    assert all(np.isfinite(frame).all(axis=None) for frame in fit.effects.values())
    assert np.isfinite(fit.simulate(random_seed=0)).all(axis=None)
    assert np.isfinite(fit.marginal_means("arm", given="typical").pairs()["se"]).all()
    assert np.isfinite(fit.test_terms()["p_value"]).all()


def verdict(study):
    """What became of a study, and the seconds of its fit. A fault begins with "FAULT"."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = study.model()
        model.fit_ml()  # which may compile
        caught.clear()
        start = time.process_time()
        fit = model.fit_ml()
        seconds = time.process_time() - start
    said = " ".join(str(warning.message) for warning in caught)
    kinds = {warning.category for warning in caught}
    if not all(issubclass(kind, pmglmm.PmglmmWarning) for kind in kinds):
        return f"FAULT: another package warned: {said}", seconds
    if not fit.converged:
        return f"warned: no maximum: {said}" if said else "FAULT: failed in silence", seconds
    by_laplace = "Laplace" in fit.integration or study.structure in ("crossed", "known", "members")
    by_laplace |= study.structure in ("ar1", "ou")  # a Gaussian response's closed form too
    here = loglik(study, study.estimates(fit), by_laplace=by_laplace)
    if abs(here - fit.loglik) > TOLERANCE and pmglmm.AccuracyWarning not in kinds:
        return f"FAULT: loglik is off by {fit.loglik - here:.4f}: {said}", seconds
    if (short := loglik(study, study.truth, by_laplace=by_laplace) - fit.loglik) > TOLERANCE:
        return f"FAULT: {short:.4f} below the true values: {said}", seconds
    if said:
        return f"warned: {said}", seconds
    _use(fit, study.data)
    return "silent" + ", without an oracle" * bool(np.isnan(here)), seconds


STRUCTURES = ("crossed", "homcs", "rr", "ar1", "ou", "known", "members")
PAIRS = [
    *(
        Study("weibull", features=frozenset(pair), n_clusters=32)
        for pair in itertools.combinations(FEATURES, 2)
    ),
    *(
        Study("beta", structure, frozenset({feature}), "loglog", n_clusters=32)
        for structure, feature in itertools.product(STRUCTURES, FEATURES)
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("study", [one for one in PAIRS if one.is_possible], ids=str)
def test_a_pair_of_features(study):
    kind = verdict(study)[0]
    # An effect for each row can match that row's repeats exactly.
    unbounded = study.structure in ("ar1", "ou") and "weights" in study.features
    assert not kind.startswith("FAULT")
    assert kind.startswith("warned: no maximum") == unbounded


ALONE = [Study("weibull", features=frozenset({one}), n_clusters=64) for one in FEATURES]


@pytest.mark.slow
@pytest.mark.parametrize("study", ALONE, ids=str)
def test_a_feature_in_partitions(study):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    with dask.config.set(scheduler="synchronous"):
        fit = study.model(dd.from_pandas(study.data, npartitions=3)).fit_ml()
    pd.testing.assert_frame_equal(fit.table, study.model().fit_ml().table, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "independence"])
@pytest.mark.parametrize(
    "study", [one for one in ALONE if "cluster_weights" not in one.features], ids=str
)
def test_a_feature_in_a_posterior(study, method):
    model, options = study.model(), {"random_seed": 0, "progressbar": False}
    idata = model.sample(method=method, draws=500, chains=2, **options)
    mode = model.fit_map()
    coef = idata["posterior"]["coef"]
    assert (abs(coef.mean(["chain", "draw"]).values - mode.coef) < 0.5 * mode.se).all()
    np.testing.assert_allclose(coef.std(["chain", "draw"]), mode.se, rtol=0.25)
    means = model.marginal_means(idata, "arm", given="typical").table["estimate"]
    expected = mode.marginal_means("arm", given="typical").table
    assert (abs(means - expected["estimate"]) < 0.5 * expected["se"]).all()


@pytest.mark.parametrize("count", [2, pytest.param(200, marks=pytest.mark.slow)])
def test_random_models(count):
    """Run it with `-s` to see the verdicts and the slowest fits."""
    found = {study: verdict(study) for study in map(random_study, range(count))}
    for kind, n in Counter(kind[:40] for kind, _ in found.values()).most_common():
        print(f"{n:5} {kind}")
    for study in sorted(found, key=lambda study: found[study][1])[-5:]:
        print(f"{found[study][1]:5.2f} s {study}")
    assert not {study: kind for study, (kind, _) in found.items() if kind.startswith("FAULT")}
