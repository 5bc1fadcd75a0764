"""Does the variance within a cluster depend on its mean? A test and a plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmglmm.core.errors import offenders
from pmglmm.core.problem import Problem
from pmglmm.inference.hypotheses.homogeneity import MeanVarianceTest, mean_variance_test
from pmglmm.inference.subjects import BaseModel
from pmglmm.integration.fixed.integrator import lone_intercept

LARGEST_LOG = 150.0  # of a transformed response, so that products of its squares stay finite


def _problem(model: BaseModel, what: str) -> Problem:
    if not isinstance(model, BaseModel):
        raise ValueError(f"{what} needs a pmglmm.Model, not a {type(model).__name__}.")
    lone_intercept(model._design.problem.terms, what)
    model._design.problem.response.need_true_likelihood(what)
    return model._design.problem


def test_mean_variance(model: BaseModel, *, method: str = "score") -> MeanVarianceTest:  # noqa: PT028
    """Test `kappa = 0` in `family="mean_variance"`, which needs only the Gaussian fit.

    Parameters
    ----------
    model
        A Gaussian model with one normal intercept per cluster.
    method
        `"score"` is the efficient score over its expected information. `"mevar1"`, `"mevar2"` and
        `"mevar2a"` are the versions of Hunt (2003). `"two_stage"` regresses each cluster's log sd
        on its effect, and also estimates `kappa`.
    """
    problem, family = _problem(model, "test_mean_variance"), model._family
    family.need_one_predictor("test_mean_variance")
    mixing = problem.terms[0].mixing
    family.need_independent("test_mean_variance")
    if not (family.linear or family.n_bare_effects) or mixing != "normal":
        raise ValueError(
            'test_mean_variance needs family="gaussian" with the identity link and normal mixing, '
            f'but this model has family="{family.name}", link="{family.link}" and '
            f'mixing="{mixing}". Transform the response in the formula, and use those.'
        )
    return mean_variance_test(problem, method)


test_mean_variance.__test__ = False  # type: ignore[attr-defined]  # or pytest would collect it


def _check_powers(powers: Any, y: np.ndarray, name: str) -> list[float]:
    try:
        ladder = np.atleast_1d(np.asarray(powers, dtype=float))
    except (TypeError, ValueError):
        ladder = np.empty(0)
    if ladder.ndim != 1 or not ladder.size or not np.isfinite(ladder).all():
        raise ValueError(f"powers must be numbers, such as (0, 0.5, 1), not {powers!r}.")
    for power in ladder[ladder != 1]:
        bad, kind = (y < 0, "negative") if power > 0 else (y <= 0, "zero or negative")
        if bad.any():
            raise ValueError(
                f'powers has {power:g}, but "{name}" has {offenders(y, bad, None, kind)}. Add a '
                "constant to the response, or use powers=[1]."
            )
        if np.max(power * np.log(y[y > 0]), initial=0.0) > LARGEST_LOG:
            raise ValueError(f'powers has {power:g}, at which "{name}" overflows. Leave it out.')
    return ladder.tolist()


def plot_mean_variance(
    model: BaseModel, *, powers: Sequence[float] = (-1, -0.5, 0, 0.5, 1), ax: Any = None
) -> np.ndarray:
    """Plot each cluster's sd against its mean, for powers of the response, and return the axes.

    The power 0 is the logarithm. A power whose panel has no trend steadies the variance.
    Predictors play no part. `ax` holds matplotlib axes to draw in, one per power.
    """
    from pmglmm.report.plots.ladder import ladder_plot

    problem, name = _problem(model, "plot_mean_variance"), model._design.response_name
    if model._family.counts_successes or model._family.has_categories:
        raise ValueError(
            f'plot_mean_variance needs a measured or counted response, but "{name}" has '
            f'family="{model._family.name}". Use family="gaussian" if its values are numbers.'
        )
    return ladder_plot(problem, _check_powers(powers, problem.response.y, name), name, ax)
