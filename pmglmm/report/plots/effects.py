"""Plots of a fit's or a posterior's effects, and of the quadrature's error."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmglmm.bayes.workflow import read_posterior
from pmglmm.core.errors import check_choice
from pmglmm.core.links import flat_labels
from pmglmm.core.problem import need_clusters
from pmglmm.families.mixing import get_mixing
from pmglmm.inference.fitted import check_share, critical_value
from pmglmm.inference.subjects import BaseFit
from pmglmm.integration.base import Effects
from pmglmm.integration.choice import build_integrator
from pmglmm.integration.effects.recovery import Recovery, Sampler
from pmglmm.parallel.workers import generator
from pmglmm.report.plots import drawing as effect_plots

MOST_DRAWS, LEAST_DRAWS = 500, 50
MOST_ROWS = 5e7  # summed over draws, which take some seconds
MANY_ROWS = 10_000  # beyond which exact draws of several effects would take longer than that
USUAL_NODES = (1, 2, 3, 5, 7, 10, 15, 25, 50)


class _Drawn(NamedTuple):
    name: str
    labels: pd.Index
    effects: np.ndarray  # (draw, cluster), and so `sd`
    sd: np.ndarray
    mixing: str


def _normal_sampler(effects: list[Effects], rng: np.random.Generator) -> Sampler:
    return lambda *_: [one.mean + one.sd * rng.standard_normal(one.sd.shape) for one in effects]


def _draw(result: Any, effect: str | None, model: Any, random_seed: Any, caller: str) -> _Drawn:
    """One effect's draws given the data: at a fit's estimate, or across a posterior."""
    at: Callable[[int], tuple[np.ndarray, ...]]
    if isinstance(result, BaseFit):
        fitted, estimate = result._fitted, result._estimate
        fitted.need_random(caller)
        response, own, family = fitted.problem.response, fitted.problem.terms, fitted.family
        values = estimate.values
        point = (fitted.eta(values), estimate.parameters.scale(values), fitted.aux(values))
        n_draws, at = MOST_DRAWS, lambda _: point
    else:
        sampled, *_ = read_posterior(result, model, caller)
        response, own, family = sampled.response, sampled.terms, sampled.family
        n_draws, at = sampled.n_draws, sampled.at
    need_clusters(own, caller)
    terms = [t.covariance for t in own]
    places = {label: (i, j) for i, t in enumerate(terms) for j, label in enumerate(t.effect_labels)}
    name = next(iter(places)) if effect is None else effect
    check_choice("effect", name, places)
    (i, j), first = places[name], np.cumsum([0] + [term.n_scale for term in terms])
    cells = first[i] + np.flatnonzero(terms[i].cells[0] == j)

    wanted = np.clip(MOST_ROWS // len(response.y), LEAST_DRAWS, MOST_DRAWS)
    chosen = np.linspace(0, n_draws - 1, int(min(wanted, n_draws))).astype(int)
    rng, lone = generator(random_seed), len(own) == 1 and own[0].is_intercept
    if isinstance(result, BaseFit) and not lone and len(response.y) > MANY_ROWS:
        sampler = _normal_sampler(fitted.integrator.effects(*point), rng)
    else:
        sampler = Recovery(response, own, family).sampler(rng)
    effects, sd = [], []
    for eta, scale, aux in map(at, chosen):
        effects.append(sampler(eta, scale, aux)[i][:, j])
        sd.append(
            np.linalg.norm(np.reshape(scale, (-1, first[-1]))[:, cells], axis=1)
            * own[i].variance ** 0.5
        )
    return _Drawn(
        name, flat_labels(own[i].labels), np.array(effects), np.array(sd), terms[i].mixing
    )


def plot_effects(
    result: Any,
    *,
    effect: str | None = None,
    level: float = 0.95,
    model: Any = None,
    random_seed: Any = None,
    ax: Any = None,
) -> Any:
    """A caterpillar plot of each cluster's effect, its median and interval. Returns the axes.

    `result` is a `Fit` or a posterior, and `model` is as in `recover_effects`. `effect` is a label
    such as "Days|Subject", by default the first. In a fit of over 10,000 rows with more than one
    intercept, each effect is taken to be normal, with the `mean` and `sd` of `Fit.effects`.
    """
    tail = (1 - check_share("level", level)) / 2
    if isinstance(result, BaseFit) and result._fitted.fixed:
        ((factor, found),) = result.effects.items()
        found, name = found[np.isfinite(found["estimate"])], f"Intercept|{factor}"
        check_choice("effect", effect or name, [name])
        reach = np.outer(found["se"], [0, -1, 1]) * critical_value(level)
        values, labels = found[["estimate"]].to_numpy() + reach, found.index
    else:
        name, labels, effects, _, _ = _draw(result, effect, model, random_seed, "plot_effects")
        values = np.quantile(effects, [0.5, tail, 1 - tail], axis=0).T
    frame = pd.DataFrame(values, labels, ["center", "lower", "upper"])
    return effect_plots.caterpillar(frame, name, ax)


def plot_effect_quantiles(
    result: Any,
    *,
    effect: str | None = None,
    level: float = 0.95,
    model: Any = None,
    random_seed: Any = None,
    ax: Any = None,
) -> Any:
    """The sorted effects against the mixing distribution's quantiles, as in `plot_effects`.

    They lie near the line if that distribution suits the data. The band is their own uncertainty,
    and leaves out the chance by which the few most extreme clusters stray from it.
    """
    level = check_share("level", level)
    drawn = _draw(result, effect, model, random_seed, "plot_effect_quantiles")
    if not (drawn.sd > 0).all():
        raise ValueError(f"sd[{drawn.name}] is zero, so its effects have no distribution to plot.")
    mixing = get_mixing(drawn.mixing)
    return effect_plots.quantile_plot(drawn.effects / drawn.sd, mixing, drawn.name, level, ax)


def plot_quadrature(fit: BaseFit, *, n_nodes: Iterable[int] = USUAL_NODES, ax: Any = None) -> Any:
    """The error of the log-likelihood at a fit's estimate, by Gauss-Hermite's number of nodes."""
    if not isinstance(fit, BaseFit):
        raise ValueError("plot_quadrature takes the result of fit_ml() or fit_map().")
    if not (np.iterable(n_nodes) and (n_nodes := list(n_nodes))):
        raise ValueError(f"n_nodes must list numbers of nodes, such as [1, 5], not {n_nodes!r}.")
    fitted, values = fit._fitted, fit._estimate.values
    fitted.need_random("plot_quadrature")
    need_clusters(fitted.problem.terms, "plot_quadrature")
    fitted.problem.response.need_true_likelihood("plot_quadrature")
    data = (fitted.problem.response, fitted.problem.terms, fitted.family)
    point = (fitted.eta(values), fit._estimate.parameters.scale(values), fitted.aux(values))
    exact = build_integrator(*data, "auto")
    if not exact.refinable:
        raise ValueError(
            f"This model uses no quadrature: its likelihood is by {exact.description}. "
            "check_integration(fit) gives its error."
        )
    truth = exact.by_cluster(*point, order=0, level=2).loglik.sum()
    errors = {
        n: build_integrator(*data, n).by_cluster(*point, order=0).loglik.sum() for n in n_nodes
    }
    return effect_plots.error_plot(pd.Series(errors).sort_index() - truth, ax)
