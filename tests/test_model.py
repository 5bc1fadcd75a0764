import pickle

import numpy as np
import pandas as pd
import pytest

import pmglmm
from tests import oracles

OHIO = "resp ~ age + smoke + (1|id)"


def ohio(frame=None, formula=OHIO, **options):
    frame = pmglmm.datasets.load("ohio") if frame is None else frame
    return pmglmm.Model(formula, frame, family="bernoulli", **options)


def assert_same(fit, other, loglik_shift=0.0):
    np.testing.assert_allclose(fit.coef, other.coef, atol=1e-5)
    np.testing.assert_allclose(fit.se, other.se, rtol=1e-4)
    np.testing.assert_allclose(fit.sd, other.sd, atol=1e-5)
    assert fit.loglik == pytest.approx(other.loglik + loglik_shift, abs=1e-4)


def test_laplace_on_ohio_gives_the_published_table():
    """From Qian's lecture notes on generalised linear mixed models."""
    fit = ohio().fit_ml(n_nodes=1)
    np.testing.assert_allclose(fit.coef, [-3.374, -0.177, 0.415], atol=6e-4)
    np.testing.assert_allclose(fit.se, [0.275, 0.068, 0.287], atol=6e-4)
    assert fit.sd["Intercept|id"] ** 2 == pytest.approx(5.49, abs=0.005)
    assert "Laplace" in fit.integration


# The maxima of a dense-grid likelihood; those at one node are glmmTMB 1.1.14's.
MAXIMA = [
    ("ohio", OHIO, {}, "auto", 2.164795, -797.64876),
    ("ohio", OHIO, {"link": "probit"}, "auto", 1.220114, -797.97151),
    ("ohio", OHIO, {"link": "probit"}, 1, 1.310544, -798.32292),
    ("ohio", OHIO, {"link": "cloglog"}, "auto", 1.749955, -797.74377),
    ("ohio", OHIO, {"mixing": "logistic"}, "auto", 1.192879, -797.349),
    ("ohio", OHIO, {"mixing": "cauchy"}, "auto", 0.6643552, -804.54448),
    ("toenail", "severe ~ treatment * time + (1|patient)", {}, "auto", 4.006585, -625.39752),
    ("toenail", "severe ~ treatment * time + (1|patient)", {}, 1, 4.570887, -627.80893),
    (
        "cbpp",
        "cbind(cases, healthy) ~ period + (1|herd)",
        {"family": "binomial"},
        "auto",
        0.6475185,
        -91.98337,
    ),
    (
        "epil",
        "y ~ lbase * trt + lage + V4 + (1|subject)",
        {"family": "poisson"},
        "auto",
        0.5028181,
        -665.29074,
    ),
]


@pytest.mark.parametrize(("name", "formula", "options", "n_nodes", "sd", "loglik"), MAXIMA)
def test_the_maximum_on_public_data(name, formula, options, n_nodes, sd, loglik):
    model = pmglmm.Model(formula, pmglmm.datasets.load(name), **{"family": "bernoulli"} | options)
    fit = model.fit_ml(n_nodes=n_nodes)
    assert fit.converged
    assert fit.sd.item() == pytest.approx(sd, rel=1e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)


@pytest.mark.parametrize("level", [1.0, 14.0], ids=["small counts", "millions"])
def test_standard_errors_are_those_of_the_observed_information(level):
    rng = np.random.default_rng(0)
    g, x = np.arange(60) // 4, rng.normal(size=60)
    y = rng.poisson(np.exp(level + 0.3 * x + rng.normal(size=15)[g]))
    fit = pmglmm.Model("y ~ x + (1|g)", {"y": y, "x": x, "g": g}, family="poisson").fit_ml()
    best, unit = np.r_[fit.coef, fit.sd], np.r_[fit.se, 0.2]

    def loglik(z):
        a, b, sd = best + unit * z
        given = (oracles.conditional("log", y[g == i], a + b * x[g == i]) for i in range(15))
        return sum(oracles.dense_loglik(f, sd) for f in given)

    hessian = oracles.central_difference(
        lambda z: oracles.central_difference(loglik, z, 0.05), np.zeros(3), 0.05
    )
    np.testing.assert_allclose(np.sqrt(np.linalg.inv(-hessian).diagonal())[:2], 1, atol=2e-3)
    assert fit.loglik == pytest.approx(loglik(np.zeros(3)), abs=1e-5)


@pytest.mark.parametrize("method", ["fit_ml", "fit_map"])
def test_rows_labels_units_and_origins_do_not_matter(method):
    frame = pmglmm.datasets.load("ohio")
    plain = getattr(ohio(frame), method)()
    shuffled = frame.sample(frac=1, random_state=0)
    assert_same(
        getattr(ohio(shuffled.assign(id=pd.factorize(shuffled.id)[0] * -7)), method)(), plain
    )
    moved = getattr(ohio(frame.assign(age=2e6 + 1e3 * frame.age)), method)()
    assert moved.coef["age"] * 1e3 == pytest.approx(plain.coef["age"], rel=1e-5)
    assert moved.se["age"] * 1e3 == pytest.approx(plain.se["age"], rel=1e-4)
    assert moved.loglik == pytest.approx(plain.loglik, abs=1e-5)


@pytest.mark.parametrize("n_nodes", [1, "auto"])
def test_weights_equal_repeated_rows(n_nodes):
    frame = pmglmm.datasets.load("ohio").assign(w=lambda d: 1 + d.index % 3)
    repeated = frame.loc[frame.index.repeat(frame.w)]
    assert_same(
        ohio(frame, weights="w").fit_ml(n_nodes=n_nodes), ohio(repeated).fit_ml(n_nodes=n_nodes)
    )


def test_an_offset_moves_its_coefficient():
    plain, shifted = ohio().fit_ml(), ohio(formula=f"{OHIO} + offset(2 * age)").fit_ml()
    np.testing.assert_allclose(shifted.coef, plain.coef - [0, 2, 0], atol=1e-5)


def test_a_fit_is_immutable_and_pickles():
    fit = ohio().fit_ml()
    coef = fit.coef
    coef["age"] = 99.0
    with pytest.raises(AttributeError):
        fit.coef = coef
    restored = pickle.loads(pickle.dumps(fit))
    assert restored.coef["age"] == pytest.approx(-0.1756, abs=1e-4)
    assert repr(restored) == repr(fit)
    assert fit.aic == pytest.approx(2 * 4 + 2 * 797.64876, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "fit", "message"),
    [
        ({"family": "bernouli"}, {}, 'Did you mean "bernoulli"'),
        ({"link": "sqrt"}, {}, "link='sqrt' is not known for family=\"bernoulli\""),
        ({"mixing": "t"}, {}, "mixing='t'"),
        ({}, {"n_nodes": 0}, "n_nodes"),
        ({}, {"n_nodes": 10**9}, "from 1 to 300"),
        ({}, {"n_nodes": 2.5}, "n_nodes"),
        ({}, {"effects": "mixed"}, "effects='mixed'"),
        ({}, {"reml": True}, "reml=True needs"),
        ({}, {"effects": "fixed", "n_nodes": 5}, "integrates nothing"),
        ({}, {"bias_correction": "analytic"}, 'effects="fixed"'),
        ({}, {"approximation": "complete", "n_nodes": 9}, "takes the place of quadrature"),
    ],
)
def test_bad_options_raise(model, fit, message):
    with pytest.raises(ValueError, match=message):
        pmglmm.Model(OHIO, pmglmm.datasets.load("ohio"), **{"family": "bernoulli"} | model).fit_ml(
            **fit
        )
