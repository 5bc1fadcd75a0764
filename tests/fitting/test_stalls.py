"""Searches that cannot converge end soon and say why, and those that can do not give up."""

import numpy as np
import pytest

import pmglmm
from pmglmm.fitting.optimisation.newton import maximize
from pmglmm.integration.base import NOTHING, Evaluation
from tests.sweep.oracle import loglik
from tests.sweep.studies import Study, random_study


def test_a_search_does_not_creep_up_to_a_jump():
    points = []

    def function(free, order):
        points.append(free)
        return Evaluation(-0.5 * (free - 3) @ (free - 3) - 10 * (free[0] > 1), 3 - free, NOTHING)

    optimum = maximize(function, np.zeros(2), 1e-8)
    assert not optimum.converged
    assert optimum.free[0] == pytest.approx(1, abs=1e-4)
    assert len(points) < 200


@pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning")
def test_a_sharp_lower_edge_is_named_and_not_chased():
    y = 5 + np.random.default_rng(0).exponential(size=40)
    with pytest.warns(pmglmm.PmglmmWarning, match="sigma runs to zero"):
        fit = pmglmm.Model("y ~ 1", {"y": y}, family="exgaussian").fit_ml()
    assert 1e-7 < fit.aux["sigma"] < 1e-3
    assert fit.aux["nu"] == pytest.approx(y.mean() - y.min(), rel=0.01)


@pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning")
def test_a_shape_that_stalls_on_its_way_to_infinity_is_named():
    """Each row has an effect of its own, which can match its repeats exactly."""
    study = Study("hurdle_gamma", "ar1", frozenset({"weights"}), n_clusters=8, size=3)
    with pytest.warns(pmglmm.PmglmmWarning, match="alpha runs to infinity"):
        assert not study.model().fit_ml().converged


@pytest.mark.slow
def test_a_climb_that_runs_out_of_nodes_starts_again():
    study = random_study(172)
    with pytest.warns(pmglmm.DegenerateFitWarning, match="leaves its range"):
        fit = study.model().fit_ml()
    assert fit.converged
    assert fit.loglik > loglik(study, study.truth, by_laplace=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmglmm.ConvergenceWarning", "ignore::pmglmm.AccuracyWarning")
def test_an_edge_is_not_chased_once_nodes_run_out():
    with pytest.warns(pmglmm.PmglmmWarning, match="sigma runs to zero"):
        fit = random_study(421).model().fit_ml()
    assert not fit.converged
