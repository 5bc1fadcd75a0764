"""The Op under each backend and sampler, with data that change."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import clone_replace

import pmglmm
from pmglmm.bayes.ops import slots, table
from pmglmm.integration.intercept.integrator import InterceptIntegrator
from tests.bayes.models import exact_loglik, interpreted, loglik, regression, simulate  # noqa: F401

pytestmark = pytest.mark.stack
DATA = simulate(n_clusters=150)


@pytest.fixture(scope="module")
def functions():
    """By backend, from eta, sd, groups and y to each cluster's value and a weighted gradient."""
    eta, sd = pt.dvector("eta"), pt.dscalar("sd")
    groups, y = pytensor.shared(DATA.codes), pytensor.shared(DATA.y)
    with pm.Model():
        rv = pmglmm.RandomIntercept("y", eta=eta, sd=sd, groups=groups, family="bernoulli")
    values = pm.logp(rv, y.astype("int64"))
    outputs = [values, *pt.grad((values * values).sum(), [eta, sd])]
    inputs = [eta, sd, groups.type(), y.type()]
    outputs = clone_replace(outputs, {groups: inputs[2], y: inputs[3]})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Numba will use object mode")
        return {
            mode: pytensor.function(inputs, outputs, mode) for mode in ("NUMBA", "FAST_COMPILE")
        }


def arguments(data):
    return data.x, np.array(1.3), data.codes, data.y


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_new_data_build_one_new_layout(functions, mode, monkeypatch):
    built, build = [], InterceptIntegrator.__init__
    monkeypatch.setattr(InterceptIntegrator, "__init__", lambda *a: built.append(build(*a)))
    data = simulate(seed=100 + len(mode))
    for _ in range(2):
        for _ in range(3):
            found = functions[mode](*arguments(data))[0]
        np.testing.assert_allclose(found, exact_loglik(data, data.x, 1.3), atol=2e-6)
        data.y[-1] = 1 - data.y[-1]  # in place, so no address or length tells
    assert len(built) == 2


def test_backends_agree_on_strided_input(functions):
    given = [x[::-2] if x.ndim else x for x in arguments(DATA)]
    for found, expected in zip(*(f(*given) for f in functions.values()), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_bad_data_raise_in_compiled_code(functions, mode):
    x, sd, codes, y = arguments(DATA)
    with pytest.raises(ValueError, match='"eta" has 5 rows'):
        functions[mode](x[:5], sd, codes, y)
    with pytest.raises(ValueError, match='"groups" has 5 rows'):
        functions[mode](x, sd, codes[:5], y)
    with pytest.raises(ValueError, match=r"first: 0\.5"):
        functions[mode](x, sd, codes, y / 2)
    assert (functions[mode](x, np.nan, codes, y)[0] == -np.inf).all()


def test_an_integrator_without_a_c_function_is_called_back(functions, monkeypatch):
    monkeypatch.setattr(InterceptIntegrator, "native", lambda self: None)
    given = arguments(simulate(seed=50))
    for found, expected in zip(*(f(*given) for f in functions.values()), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_threads_are_safe_while_layouts_are_evicted(functions, monkeypatch):
    monkeypatch.setattr(table, "MOST_KEPT", 2)
    cases = [arguments(simulate(n_clusters=200, seed=seed)) for seed in range(8)]
    expected = [functions["FAST_COMPILE"](*case)[0] for case in cases]
    compiled = functions["NUMBA"].vm.jit_fn
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda i: compiled(*cases[i % 8])[0], range(400)))
    for i, values in enumerate(found):
        np.testing.assert_array_equal(values, expected[i % 8])
    assert set(table._table()[slots.N_HEADER :: slots.WIDTH]) == {0, slots.CLOSED}


def test_a_slot_in_use_is_not_closed():
    own = slots.new_table(0, 0)
    slot, contents = slots.addresses(own)[3], np.arange(1, slots.WIDTH)
    slots.open_with(slot, contents)
    assert slots.enter(own, contents.ctypes.data) == slot
    for _ in range(2):
        assert not slots.close(slot)
        own[slots.N_HEADER + 3 * slots.WIDTH] -= 1
    assert slots.close(slot)
    assert slots.enter(own, contents.ctypes.data) == slots.FAILED


def test_a_fingerprint_sees_order_and_every_byte():
    rng = np.random.default_rng(0)
    patterns = {rng.integers(0, 2, n, dtype=np.uint8).tobytes() for n in [17, 19, 24] * 2000}
    arrays = [np.frombuffer(pattern, np.uint8) for pattern in patterns]
    assert len({slots.fingerprint(0, 0, x.ctypes.data, x.size) for x in arrays}) == len(arrays)


def assert_near_mode(idata, model):
    mode, draws = pmglmm.find_map(model), idata.posterior["coef"].values.reshape(-1, 2)
    assert np.abs((draws.mean(axis=0) - mode.point["coef"]) / mode.se.iloc[:2]).max() < 0.6
    np.testing.assert_allclose(draws.std(axis=0), mode.se.iloc[:2], rtol=0.3)


def test_nutpie_samples_in_threads_and_follows_new_data():
    model, other = regression(DATA, mutable=True), simulate(n_clusters=400, seed=1)
    compiled = nutpie.compile_pymc_model(model, freeze_model=False)
    options = {"draws": 300, "tune": 200, "chains": 2, "seed": 1, "progress_bar": False}
    assert_near_mode(nutpie.sample(compiled, **options), model)
    changed = compiled.with_data(x=other.x, groups=other.codes, response=1 - other.y)
    pm.set_data({"x": other.x, "groups": other.codes, "response": 1 - other.y}, model=model)
    assert_near_mode(nutpie.sample(changed, **options), model)


def test_pymc_samples_in_spawned_processes_and_the_model_pickles_after():
    options = {"draws": 8, "tune": 8, "chains": 2, "nuts_sampler": "pymc", "random_seed": 1}
    options |= {"progressbar": False, "compute_convergence_checks": False}
    with regression(simulate(), mutable=True) as model:
        here, spawned = pm.sample(cores=1, **options), pm.sample(cores=2, mp_ctx="spawn", **options)
        pm.sample_posterior_predictive(here, progressbar=False)
    np.testing.assert_allclose(spawned.posterior["coef"], here.posterior["coef"])
    assert here.posterior["coef"].std("draw").max() > 0
    np.testing.assert_array_equal(
        loglik(cloudpickle.loads(cloudpickle.dumps(model))), loglik(model)
    )


@pytest.mark.parametrize("mode", ["NUMBA", pytest.param("JAX", marks=pytest.mark.slow)])
def test_a_worker_that_only_unpickles_a_function_finds_its_backend(mode):
    pytest.importorskip(mode.lower())
    data, shift = simulate(), pt.dscalar()
    with pm.Model():
        rv = pmglmm.RandomIntercept(
            "y", eta=shift + data.x, sd=1.0, groups=data.codes, family="bernoulli"
        )
    function = pytensor.function([shift], pm.logp(rv, data.y.astype(int)).sum(), mode)
    worker = "import pickle, sys; print(float(pickle.load(sys.stdin.buffer)(0.0)))"
    done = subprocess.run(
        [sys.executable, "-c", worker], input=cloudpickle.dumps(function), capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    assert b"object mode" not in done.stderr
    assert float(done.stdout) == pytest.approx(exact_loglik(data, data.x, 1.0).sum(), abs=1e-4)


def test_jax_differentiates_through_the_callback():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    model, point = regression(DATA, mutable=True), {"coef": np.array([0.2, 0.7]), "sd_log__": 0.3}
    value, slopes = jax.value_and_grad(get_jaxified_logp(model))(list(point.values()))
    assert value == pytest.approx(model.compile_logp()(point))
    np.testing.assert_allclose(np.hstack(slopes), model.compile_dlogp()(point))


def test_jax_serves_a_density_that_was_read_from_the_model():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    x, g = np.linspace(-1, 1, 12), np.arange(4).repeat(3)
    with pm.Model() as latent:
        b, frailty = pm.Normal("b", shape=2), pm.Gamma("frailty", 3, 3, shape=4)
        mean = b[0] + b[1] * pm.Data("x", x) + frailty[g]
        pm.StudentT("y", 4, mu=mean, sigma=pm.HalfNormal("sigma"), observed=np.sin(9 * x))
        pm.Exponential("wait", frailty, observed=[0.3, 1.0, 2.2, 0.7])
    model, point = pmglmm.marginalize(latent), {"b": np.array([0.2, 0.7]), "sigma_log__": 0.3}
    value, slopes = jax.value_and_grad(get_jaxified_logp(model))(list(point.values()))
    assert value == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(point))
    np.testing.assert_allclose(np.hstack(slopes), model.compile_dlogp(mode="FAST_COMPILE")(point))


@pytest.mark.parametrize("sampler", ["numpyro", pytest.param("blackjax", marks=pytest.mark.slow)])
def test_jax_samplers(sampler):
    pytest.importorskip(sampler)
    with regression(DATA, mutable=True) as model:
        idata = pm.sample(
            300, tune=150, chains=1, nuts_sampler=sampler, random_seed=1, progressbar=False,
            compute_convergence_checks=False,
        )  # fmt: skip
    assert_near_mode(idata, model)
