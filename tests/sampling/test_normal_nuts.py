"""NUTS with long steps, against densities whose moments are known, and against nutpie."""

from threading import current_thread, main_thread
from types import SimpleNamespace

import arviz as az
import numpy as np
import pytest
from scipy import special

import pmglmm
from pmglmm.parallel.threads import using_threads
from pmglmm.sampling.normal_nuts import run_normal_nuts
from tests.integration.crossed.support import answers


def run(density, size, draws, n_threads=1, target_accept=0.8, advance=lambda _: None):
    target = SimpleNamespace(size=size, with_gradient=density)
    with using_threads(n_threads):
        return run_normal_nuts(target, np.arange(2), draws, 50, target_accept, advance)


def normal(z):
    return -z @ z / 2, -z


def test_a_shifted_normal_density_takes_three_steps_that_keep_its_energy():
    z, stats = run(lambda z: normal(z - 2), 300, 100)
    assert np.abs(stats["energy_error"]).max() < 1e-9
    assert (stats["n_steps"] == 3).all()
    assert (z.mean(), z.std()) == pytest.approx((2, 1), abs=0.02)
    assert np.array_equal(z, run(lambda z: normal(z - 2), 300, 100, n_threads=2)[0])


def test_a_skewed_density_gets_its_own_moments():
    """That of the log of a gamma variable, times `scale`."""
    shape, scale = 100.0, 9.3

    def density(z):
        x = z / scale
        return shape * (x - np.exp(x)).sum(), shape * (1 - np.exp(x)) / scale

    z, stats = run(density, 4, 5000)
    assert 0.9 < stats["acceptance_rate"].mean() < 0.99
    assert run(density, 4, 5000, target_accept=0.995) is None
    centered = z / scale - special.digamma(shape) + np.log(shape)
    for power, right in enumerate([0, *special.polygamma([1, 2], shape)], 1):
        series = (centered**power).mean(axis=-1)
        assert abs(series.mean() - right) < 4 * az.mcse(series)


@pytest.mark.parametrize(
    "density",
    [
        lambda z: (-2 * z @ z, -4 * z),
        lambda z: (-z @ z / 2e4, -z / 1e4),
        lambda z: normal(z) if z[0] < 2 else (-np.inf, 0 * z),
        lambda z: (np.nan, np.nan * z),
    ],
    ids=["narrow", "wide", "wall", "undefined"],
)
def test_other_densities_are_given_up(density):
    assert run(density, 5, 1000) is None


def test_an_interrupt_ends_every_chain():
    calls = []

    def advance(n):
        calls.append(n)
        if current_thread() is main_thread():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(normal, 5, 100_000, n_threads=2, advance=advance)
    assert len(calls) < 50_000


@pytest.mark.stack
def test_crossed_factors_get_nutpies_posterior_in_fewer_steps():
    frame = answers(200, 12, 20, sd=1.0, item_sd=1.0)
    model = pmglmm.Model("y ~ x + (1|person) + (1|item)", frame, family="bernoulli")
    options = {"draws": 300, "tune": 100, "chains": 1, "progressbar": False, "random_seed": 1}
    ours, theirs = model.sample(**options), model.sample(nuts_sampler="nutpie", **options)
    assert ours["sample_stats"]["n_steps"].mean() < 3.5 < theirs["sample_stats"]["n_steps"].mean()
    assert set(ours["sample_stats"].data_vars) == set(theirs["sample_stats"].data_vars)
    for name in ("coef", "sd", "y_item_effect"):
        means = [one["posterior"][name].values.mean(axis=(0, 1)) for one in (ours, theirs)]
        errors = [az.mcse(one, var_names=name)[name].values for one in (ours, theirs)]
        assert (np.abs(np.subtract(*means)) < 4 * np.hypot(*errors)).all()
