"""What follows sampling: the effects, predictions, LOO, and the accuracy of the integrals.

Each function takes the `model` that was sampled: a `pm.Model` or a `pmglmm.Model`. A posterior from
`Model.sample` carries its own and needs none. For any other, the default is the one in context.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pmglmm.core.errors import check_choice, check_count
from pmglmm.core.problem import need_clusters
from pmglmm.inference.fitted import check_share
from pmglmm.inference.subjects import BaseFit, BaseModel
from pmglmm.parallel.workers import MOST_REPLICATES, generator

if TYPE_CHECKING:
    from pmglmm.bayes.posteriors.sampled import Sampled


def read_posterior(idata: Any, model: Any, caller: str) -> list["Sampled"]:
    """Each response of a posterior, beside the likelihood that it was sampled from."""
    from pmglmm.bayes.posteriors.reading import read_sampled
    from pmglmm.bayes.storage.stored import record_of

    if isinstance(idata, BaseFit):
        raise ValueError(
            f"{caller} needs a posterior from sample(), not a Fit. A Fit has its clusters' "
            "effects in .effects, and is compared by .aic or anova()."
        )
    if isinstance(model, BaseModel):
        model = record_of(model._design, model._family)
    return read_sampled(idata, model, caller)


def recover_effects(
    idata: Any,
    *,
    model: Any = None,
    summary: bool = False,
    level: float = 0.95,
    random_seed: Any = None,
    n_threads: int | None = None,
    progressbar: bool = True,
) -> Any:
    """For each draw of the parameters, draw every cluster's effects given the data.

    They are added to `idata`'s posterior, and `idata` is returned. For a response "y" they are
    named `y_effect`, or `y_{factor}_effect` if there are slopes or several terms. For a model from
    `marginalize`, every variable and deterministic that it removed comes back under its own name;
    `y_effect` is beside them where the response has a built-in family.

    Parameters
    ----------
    model
        A `pm.Model` or a `pmglmm.Model`. By default it is the one that `Model.sample` stored in
        `idata`, or else the one in context.
    summary, level
        With `summary=True`, `idata` is left alone and no draws are kept. The result maps each name
        to a frame of `mean`, `sd`, and the `lower` and `upper` limits of a central interval.
    n_threads
        All cores by default. The draws do not depend on it.
    """
    from pmglmm.bayes.posteriors.bias import warn_if_biased
    from pmglmm.bayes.posteriors.effects import effect_draws, effect_summaries, labelled_effects
    from pmglmm.bayes.posteriors.walk import Walk
    from pmglmm.bayes.storage.posterior import add_variables

    check_share("level", level)
    walk = Walk("Recovering effects", generator(random_seed), n_threads, progressbar)
    responses = read_posterior(idata, model, "recover_effects")
    found: dict[str, Any] = {}
    for sampled in responses:
        need_clusters(sampled.terms, "recover_effects")
        warn_if_biased(sampled)
    if responses[0].source:  # so PyMC is imported already
        from pmglmm.bayes.posteriors import restored
    if summary:
        for sampled in responses:
            summarize = restored.summaries if sampled.is_joint else effect_summaries
            found |= summarize(sampled, walk, level)
        return found
    draws = [effect_draws(sampled, walk) for sampled in responses]
    for sampled, own in zip(responses, draws, strict=True):
        found |= labelled_effects(sampled, own)
    if responses[0].source:
        found |= restored.variables(responses, draws, walk.rng)
    add_variables(idata, "posterior", found)
    return idata


def compute_log_likelihood(
    idata: Any,
    *,
    model: Any = None,
    leave_out: str = "cluster",
    n_threads: int | None = None,
    progressbar: bool = True,
) -> Any:
    """Add the pointwise log-likelihood that `az.loo` and `az.compare` need, and return `idata`.

    `leave_out="cluster"` judges predictions for a new cluster, and has the response's name.
    `"row"` judges those for a new row of a known cluster, and adds `_by_row` to that name. The
    effects are integrated out of both. The other arguments are those of `recover_effects`.
    """
    from pmglmm.bayes.posteriors import loo
    from pmglmm.bayes.posteriors.bias import warn_if_biased
    from pmglmm.bayes.posteriors.walk import Walk
    from pmglmm.bayes.storage.posterior import add_variables

    check_choice("leave_out", leave_out, ("cluster", "row"))
    walk = Walk("Computing log-likelihoods", np.random.default_rng(0), n_threads, progressbar)
    found: dict[str, Any] = {}
    for sampled in read_posterior(idata, model, "compute_log_likelihood"):
        warn_if_biased(sampled)
        found |= (loo.by_row if leave_out == "row" else loo.by_cluster)(sampled, walk)
    add_variables(idata, "log_likelihood", found)
    return idata


def loo_predictive(
    idata: Any,
    *,
    model: Any = None,
    leave_out: str = "cluster",
    random_seed: Any = None,
    n_threads: int | None = None,
    progressbar: bool = True,
) -> Any:
    """A new ArviZ object for `az.loo_pit`, `az.loo_metrics` and their plots.

    Its `observed_data`, `posterior_predictive` and `log_likelihood` pair up, under the response's
    name. With `leave_out="cluster"` an observation is a cluster's mean response, predicted as for a
    new cluster. With `"row"` it is a row, predicted from the rest of its cluster. The other
    arguments are those of `recover_effects`.
    """
    from pmglmm.bayes.posteriors.loo_predictive import paired_groups
    from pmglmm.bayes.posteriors.walk import Walk

    check_choice("leave_out", leave_out, ("cluster", "row"))
    walk = Walk("Predicting what is left out", generator(random_seed), n_threads, progressbar)
    return paired_groups(read_posterior(idata, model, "loo_predictive"), leave_out, walk)


def concat_chains(posteriors: Sequence[Any]) -> Any:
    """A new ArviZ object with the chains of several posteriors of one model, numbered from 0.

    They need the same data, priors, `n_nodes` and number of draws, and different seeds.
    """
    from pmglmm.bayes.storage.chains import concatenated

    return concatenated(posteriors)


def check_samples(n_samples: int) -> int:
    return check_count("n_samples", n_samples, least=100, most=MOST_REPLICATES)


def reweight(
    idata: Any,
    *,
    model: Any = None,
    n_samples: int = 200,
    random_seed: Any = None,
    n_threads: int | None = None,
    progressbar: bool = True,
) -> Any:
    """Resample a posterior that was drawn under Laplace's approximation towards the exact one.

    A draw's weight is the exact likelihood over the approximate one. Where no quadrature is
    feasible, the former is estimated from `n_samples` importance samples. The result is a new
    object, whose posterior has the attributes `reweighting_pareto_k` and `reweighting_ess`; a
    warning says if they are poor. An exact posterior of crossed factors comes back as a copy.
    The other arguments are those of `recover_effects`.
    """
    from pmglmm.bayes.posteriors.accuracy import reweighted
    from pmglmm.bayes.posteriors.walk import Walk

    walk = Walk("Reweighting", generator(random_seed), n_threads, progressbar)
    responses = read_posterior(idata, model, "reweight")
    return reweighted(idata, responses, check_samples(n_samples), walk)
