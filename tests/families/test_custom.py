"""Families from outside the package."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pmglmm
from pmglmm.compiler import LANES, Kernel, Vectors
from pmglmm.compiler.expressions import evaluate, variable
from pmglmm.families import FAMILIES, get_family
from pmglmm.families.custom.user_functions import frozen

# As a notebook's cell, whose functions have no file.
CELL = """
import numpy as np
from numpy import log
from scipy.special import digamma, gammaln

def ratio(y, eta):
    return y * np.exp(-eta)

def slopes(y, eta, shape):
    return shape * (ratio(y, eta) - 1), -shape * ratio(y, eta), shape * ratio(y, eta)

def aux_slopes(y, eta, shape):
    value = np.log(shape * y) + 1 - eta - ratio(y, eta) - digamma(shape)
    return ((value, ratio(y, eta) - 1, -ratio(y, eta)),)

GAMMA = dict(
    link="log",
    aux={"shape": "positive"},
    log_density=lambda y, eta, a: a * (np.log(a * y) - eta - ratio(y, eta)) - gammaln(a) - log(y),
    derivatives=slopes,
    aux_derivatives=aux_slopes,
    in_support=lambda y: y > 0,
    mean=lambda eta, shape: np.exp(eta),
    sample=lambda rng, eta, shape: rng.gamma(shape, np.exp(eta) / shape),
)
"""
NOTEBOOK = {"__name__": "__main__"}
exec(compile(CELL, "<cell>", "exec"), NOTEBOOK)
GAMMA, slopes, aux_slopes = (NOTEBOOK[name] for name in ("GAMMA", "slopes", "aux_slopes"))
FORMULA = "Reaction ~ Days + (1|Subject)"


@pytest.fixture(scope="module")
def fit():
    pmglmm.register_family("mine", **GAMMA)
    yield pmglmm.Model(FORMULA, pmglmm.datasets.load("sleepstudy"), family="mine").fit_ml()
    del FAMILIES["mine"]


def test_a_registered_gamma_is_the_built_in_one(fit):
    own = pmglmm.Model(FORMULA, pmglmm.datasets.load("sleepstudy"), family="gamma").fit_ml()
    assert fit.loglik == pytest.approx(own.loglik, abs=1e-6)
    assert_allclose([*fit.coef, *fit.se, *fit.aux], [*own.coef, *own.se, *own.aux], 1e-5)
    assert pmglmm.check_family("mine", eta=5.5, aux={"shape": 100}).max() < 1e-8


def test_a_fit_loads_in_a_process_that_never_registered_its_family(fit):
    code = (
        "import pickle, sys; fit = pickle.load(sys.stdin.buffer); assert 'mine' in repr(fit);"
        "print(fit._family.log_density(2.0, 0.0, [1.0]))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(fit), capture_output=True
    )
    assert float(done.stdout) == pytest.approx(-2.0), done.stderr
    assert pickle.loads(pickle.dumps(fit)).effects["Subject"].equals(fit.effects["Subject"])


def test_a_family_s_code_from_another_python_is_never_run(fit):
    restore, (code, name, _) = fit._family.__reduce__()
    with pytest.raises(ValueError, match=r'family="mine", which only Python 3\.9 can run'):
        restore(code, name, (3, 9))


def test_later_changes_in_the_notebook_do_not_reach_the_family(fit, monkeypatch):
    monkeypatch.setitem(NOTEBOOK, "ratio", None)
    assert pmglmm.check_family("mine").max() < 1e-8


def test_a_missing_function_is_named(fit):
    with pytest.raises(ValueError, match="Give cdf= to register_family"):
        fit._family.cdf(1.0, 0.0, [1.0])


def wrong_third(y, eta, shape):
    first, second, _ = slopes(y, eta, shape)
    return first, second, second


def wrong_mixed(y, eta, shape):
    value, first, second = aux_slopes(y, eta, shape)[0]
    return ((value, first, 1.001 * second),)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"derivatives": wrong_third}, r"check:\n- the third derivative in eta is .*$"),
        ({"aux_derivatives": wrong_mixed}, r":\n- the derivative in shape of the second .*$"),
        ({"sample": lambda rng, eta, a: rng.gamma(a, np.exp(eta))}, "sample does not match"),
        ({"log_density": lambda y, eta, a: special.j0(eta)}, "j0 cannot be compiled"),
        ({"log_density": lambda y, eta, a: eta if y > 1 else y}, "cannot decide an `if`.*np.where"),
        ({"log_density": lambda y, eta: y}, r"log_density\(y, eta, shape\)"),
        ({"log_density": lambda y, eta, a: np.log(-y * y - 1), "sample": None}, "not finite"),
        ({"aux_derivatives": lambda y, eta, a: (y, y, y)}, "a tuple of such triples"),
        ({"in_support": lambda y: y < 0}, "refuses most"),
        ({"aux": None}, "needs aux"),
        ({"aux": {"shape": "postive"}}, 'Did you mean "positive"'),
        ({"aux": {"sd": "positive"}}, "cannot name a parameter"),
        ({"mean": 3}, "mean must be a function"),
    ],
)
def test_a_faulty_family_is_refused_with_its_fault(change, message):
    with pytest.raises(ValueError, match=message):
        pmglmm.register_family("faulty", **GAMMA | change)
    assert "faulty" not in FAMILIES


def test_a_built_in_family_cannot_be_replaced():
    with pytest.raises(ValueError, match="built in"):
        pmglmm.register_family("gamma", **GAMMA)


def offered(x):
    return (
        special.gammaln(x),
        special.digamma(x),
        special.polygamma(0, x),
        special.polygamma(1, x),
        special.polygamma(2, x),
        special.polygamma(3, x),
        special.expit(-x),
        special.log_expit(-x),
        np.logaddexp(x, 2.0),
        (-x) ** 3,
        (-x) ** -2.0,
        x**0.3,
        0.5**x,
    )


def test_the_offered_functions_match_scipy_when_compiled():
    symbol = variable("x")
    traced = frozen(offered, {}, for_tracing=True)(symbol)

    def write(x, out):
        for i, value in enumerate(evaluate(traced, {symbol: x[0]})):
            out[i] = value

    @Kernel
    def kernel(x: Vectors, out: Vectors) -> int:
        write(x, out)
        return 0

    for x in np.geomspace(1e-12, 1e12, 8 * LANES).reshape(8, LANES):
        out = np.empty((13, LANES))
        kernel(x, out)
        assert_allclose(out[:3], offered(x)[:3], 1e-13, 1e-13)
        assert_allclose(out[3:], offered(x)[3:], 1e-12, 1e-300)


@pytest.fixture
def bare():
    """Registers a family from its log-density alone."""

    def register(log_density, link, **options):
        pmglmm.register_family("bare", link=link, log_density=log_density, **options)
        return get_family("bare")

    yield register
    FAMILIES.pop("bare", None)


def test_a_log_density_is_enough_to_fit(fit, bare):
    bare(GAMMA["log_density"], "log", aux=GAMMA["aux"])
    sleep = pmglmm.datasets.load("sleepstudy")
    found = pmglmm.Model(FORMULA, sleep, family="bare").fit_ml()
    assert found.loglik == pytest.approx(fit.loglik, abs=1e-9)
    assert "shape" in repr(found)
    assert_allclose(found.effects["Subject"], fit.effects["Subject"], 1e-6)
    assert pmglmm.check_family("bare").max() < 1e-7
    for call, missing in ((found.predict, "mean"), (found.simulate, "sample")):
        with pytest.raises(ValueError, match=f"Give {missing}= to register_family"):
            call()
    sleep.loc[7, "Reaction"] = 0.0
    with pytest.raises(ValueError, match=r'finite log-density, but "Reaction" has 1 .*index 7'):
        pmglmm.Model(FORMULA, sleep, family="bare")


def test_a_discrete_family_takes_whole_numbers_of_finite_density(bare):
    family = bare(
        lambda y, eta: y * eta - np.exp(eta) - special.gammaln(y + 1), "log", discrete=True
    )
    assert family.in_support(np.array([0, 1e6, 2.5, -1])).tolist() == [1, 1, 0, 0]


def test_a_density_that_is_pieced_together_at_zero_is_smooth_there(bare):
    def logit(y, eta):
        return -np.where(eta > 0, 1 - y, y) * abs(eta) - np.log1p(np.exp(-abs(eta)))

    found = bare(logit, "logit").derivatives(np.array([0.0, 1.0]), np.zeros(2), [])
    assert_allclose(found, [[-0.5, 0.5], [-0.25, -0.25], [0, 0]], atol=1e-15)


def test_what_cannot_be_checked_is_refused():
    with pytest.raises(ValueError, match="several predictors"):
        pmglmm.check_family("categorical")
    with pytest.raises(ValueError, match="aux must be a dict"):
        pmglmm.check_family("gamma", aux=3)
