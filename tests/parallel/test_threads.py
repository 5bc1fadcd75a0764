"""Results do not depend on the threads, which stay within their number and their call."""

import itertools
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pmglmm
from pmglmm.compiler import Kernel
from pmglmm.inference.simulation import refits
from pmglmm.integration.choice import build_integrator
from pmglmm.integration.fixed import integrator as profile
from pmglmm.integration.multivariate.integrator import MultivariateIntegrator
from pmglmm.integration.nested import integrator as nested
from pmglmm.integration.tiles.parts import MOST_PARTS, cut
from pmglmm.parallel.threads import share, using_threads
from pmglmm.parallel.workers import Workers
from tests.inference.support import clustered, quietly

# Each structure's formula, family and options.
STRUCTURES = {
    "slopes": ("y ~ x + (x|g)", "bernoulli", {}),
    "nested": ("y ~ x + (1|g) + (1|top)", "bernoulli", {}),
    "categorical": ("arm ~ x + (1|g)", "categorical", {"n_nodes": 3}),
    "fixed": ("n ~ x + (1|g)", "poisson", {"effects": "fixed"}),
}
needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork"
)


def ragged():
    """Shuffled rows with weights, in clusters of many sizes. One has a tile to itself."""
    data, rng = clustered(3, 150, 8), np.random.default_rng(1)
    data = data.sample(frac=0.8, random_state=2).assign(g=lambda d: np.maximum(d.g, 35))
    top, lean = data.g // 4, rng.normal(size=150)[data.g]
    eta = data.x * (0.5 + lean) + rng.normal(size=(150, 2))[[data.g, top], [[0], [1]]].sum(axis=0)
    arm = np.argmax(rng.gumbel(size=(len(data), 3)) + rng.normal(size=(150, 3))[data.g], axis=1)
    y, w = rng.logistic(eta) > 0, rng.integers(1, 3, len(data))
    return data.assign(top=top, y=y, w=w, arm=np.array(list("abc"))[arm])


def model_of(structure):
    formula, family, _ = STRUCTURES[structure]
    return pmglmm.Model(formula, ragged(), family=family, weights="w")


def fit_of(structure, n_threads):
    return quietly(model_of(structure).fit_ml, n_threads=n_threads, **STRUCTURES[structure][2])


def numbers(fit):
    return np.concatenate([[fit.loglik], fit.coef, fit.se, fit.sd, fit.corr])


def use_small_parts(monkeypatch):
    monkeypatch.setattr(MultivariateIntegrator, "part_rows", 200)
    monkeypatch.setattr(nested, "PART_ROWS", 200)
    monkeypatch.setattr(profile, "RUN_ROWS", 200)


class Watch:
    """Records the threads that call kernels, and the most of ours that were alive meanwhile."""

    def __init__(self, monkeypatch):
        self.callers, self.most_others, bind = set(), 0, Kernel.bind

        def watched_bind(kernel, *arguments):
            call = bind(kernel, *arguments)
            return lambda: self.note() or call()

        monkeypatch.setattr(Kernel, "bind", watched_bind)

    def note(self):
        self.callers.add(threading.current_thread().name)
        if n := our_threads():  # so that a race cannot write a stale zero
            self.most_others = max(self.most_others, n)


def our_threads():
    return sum(thread.name.startswith("pmglmm") for thread in threading.enumerate())


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_fit_in_parts_is_the_same_for_any_threads(structure, monkeypatch):
    watch = Watch(monkeypatch)
    whole = fit_of(structure, 3)
    assert watch.most_others == 0  # a small problem is one part
    use_small_parts(monkeypatch)
    alone, shared = fit_of(structure, 1), fit_of(structure, 3)
    assert 1 <= watch.most_others <= 2
    assert our_threads() == 0
    np.testing.assert_array_equal(numbers(shared), numbers(alone))
    np.testing.assert_allclose(numbers(alone), numbers(whole), atol=1e-4)


@pytest.mark.parametrize("order", [0, 1])
def test_nested_parts_put_each_cluster_and_scale_in_its_place(order, monkeypatch):
    model, rng = model_of("nested"), np.random.default_rng(0)
    problem = model._design.problem
    built = (problem.response, problem.terms, model._family, 3)
    whole = build_integrator(*built)
    point = (rng.normal(size=problem.n_rows), rng.uniform(0.3, 2, (len(whole.labels), 2)), [])
    expected = whole.by_cluster(*point, order=order)
    use_small_parts(monkeypatch)
    for found, right in zip(
        build_integrator(*built).by_cluster(*point, order=order), expected, strict=True
    ):
        np.testing.assert_allclose(found, right, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_cuts_cover_every_item_once(seed):
    rng = np.random.default_rng(seed)
    start = np.append(0, np.ceil(rng.lognormal(0, seed, 1000)).astype(int).cumsum())
    for least in (1, 50, start[-1] // 2, start[-1], 10 * start[-1]):
        runs = cut(start, least)
        assert [i for first, end in runs for i in range(first, end)] == list(range(1000))
        assert len(runs) <= min(max(start[-1] // least, 1), MOST_PARTS)


@pytest.mark.parametrize("side_by_side", [True, False])
def test_refits_in_parts_start_no_threads_within_threads(side_by_side, monkeypatch):
    fit = fit_of("nested", 1)
    use_small_parts(monkeypatch)
    monkeypatch.setattr(refits, "LEAST_WORK", 0 if side_by_side else np.inf)
    options = {"method": "bootstrap", "n_replicates": 3, "random_seed": 1, "progressbar": False}
    alone, watch = fit.confint(n_threads=1, **options), Watch(monkeypatch)
    pd.testing.assert_frame_equal(fit.confint(n_threads=2, **options), alone, check_exact=True)
    assert watch.most_others == 1


def test_a_profile_uses_the_threads(monkeypatch):
    fit = fit_of("slopes", 1)
    use_small_parts(monkeypatch)
    watch = Watch(monkeypatch)
    alone = fit.confint("x|g", n_threads=1)
    assert watch.most_others == 0
    pd.testing.assert_frame_equal(fit.confint("x|g", n_threads=2), alone, check_exact=True)
    assert watch.most_others == 1


def test_an_executors_tasks_use_one_thread_each(monkeypatch):
    fit = fit_of("nested", 1)
    use_small_parts(monkeypatch)
    watch = Watch(monkeypatch)
    with ThreadPoolExecutor(2, "theirs") as executor:
        fit.power(n_replicates=2, random_seed=1, n_threads=4, executor=executor, progressbar=False)
    assert watch.most_others == 0
    assert any(name.startswith("theirs") for name in watch.callers)


def test_as_many_batches_run_at_once_as_there_are_threads():
    barrier = threading.Barrier(3, timeout=60)

    def work(batch):
        barrier.wait()
        return batch.start, our_threads()

    assert list(Workers(3).map(work, 6, 1, "")) == [(i, 2) for i in range(6)]


@pytest.mark.parametrize("n_threads", [1, 2])
def test_an_interrupt_stops_the_threads(n_threads):
    calls = itertools.count()

    def work(batch):
        if next(calls) == 2:  # a real signal may land in a finaliser, where Python discards it
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(Workers(n_threads, progressbar=True).map(work, 1000, 1, ""))
    assert next(calls) < 1000
    assert our_threads() == 0


def test_an_interrupt_ends_a_long_part_of_another_thread():
    caller, begun, calls = threading.current_thread(), threading.Event(), itertools.count()

    def work(part):
        if threading.current_thread() is caller:
            begun.wait(10)
            raise KeyboardInterrupt
        begun.set()
        while next(calls) < 10**7:
            share(abs, [part])

    with pytest.raises(KeyboardInterrupt), using_threads(2):
        share(work, range(2))
    assert 0 < next(calls) < 10**7


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_can_use_threads_as_its_parent_did(monkeypatch):
    use_small_parts(monkeypatch)
    before = fit_of("slopes", 2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as child:
        found = child.submit(fit_of, "slopes", 2).result()
    np.testing.assert_array_equal(numbers(found), numbers(before))


def test_threaded_fits_and_nutpies_chains_leave_each_other_alone(monkeypatch):
    use_small_parts(monkeypatch)
    model = pmglmm.Model("y ~ x + (1|g)", clustered(1), family="bernoulli")
    options = {"draws": 50, "tune": 50, "chains": 2, "cores": 2, "progressbar": False}
    right, stop = numbers(fit_of("slopes", 1)), threading.Event()
    alone = quietly(model.sample, random_seed=1, **options)
    other = model_of("slopes")

    def keep_fitting():
        while True:
            np.testing.assert_array_equal(numbers(other.fit_ml(n_threads=2)), right)
            if stop.wait(0.05):
                return

    with ThreadPoolExecutor(1) as pool:
        fitting = pool.submit(keep_fitting)
        try:
            beside = quietly(model.sample, random_seed=1, **options)
        finally:
            stop.set()
        fitting.result()
    np.testing.assert_array_equal(beside.posterior["sd"], alone.posterior["sd"])


@needs_fork
@pytest.mark.slow
def test_pymcs_forked_chains_run_after_a_threaded_fit(monkeypatch):
    import pymc as pm

    use_small_parts(monkeypatch)
    model = model_of("slopes")
    model.fit_ml(n_threads=2)
    options = {"draws": 20, "tune": 20, "chains": 2, "random_seed": 1, "progressbar": False}
    options |= {"nuts_sampler": "pymc", "mp_ctx": "fork", "compute_convergence_checks": False}
    with model.to_pymc(n_nodes=3):
        forked, alone = (quietly(pm.sample, cores=cores, **options) for cores in (2, 1))
    np.testing.assert_allclose(forked.posterior["sd"], alone.posterior["sd"])
