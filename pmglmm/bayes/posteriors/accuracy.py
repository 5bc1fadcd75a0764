"""The error of a posterior's rule on its draws, and the resampling that corrects it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pmglmm.bayes.compat import inference_data
from pmglmm.bayes.posteriors.kept_effects import SAMPLED_EFFECTS, given_terms, sampled_terms
from pmglmm.bayes.posteriors.sampled import Sampled
from pmglmm.bayes.posteriors.walk import Walk
from pmglmm.bayes.storage import posterior
from pmglmm.core.errors import AccuracyWarning, warn
from pmglmm.core.pareto import TRUSTED_K, pareto_k
from pmglmm.integration.reference import Exact, Reference

N_TYPICAL = 24  # evenly spaced draws on which a rule is checked, besides extreme ones
LEAST_SHARE = 0.1  # of the draws that reweighting must leave as effective ones


class Logliks:
    """The log-likelihood of all responses, under the rules that were used and exactly."""

    def __init__(self, responses: Sequence[Sampled]) -> None:
        if any(one.n_nodes is None for one in responses):
            raise ValueError(
                "This posterior does not record its n_nodes, so a pmglmm.Model cannot tell which "
                "rule was used. Pass the pm.Model that was sampled."
            )
        responses = [given_terms(one, sampled_terms(one)) for one in responses]
        self.responses, self.n_draws = responses, responses[0].n_draws
        self._references = [Reference(one.response, one.terms, one.family) for one in responses]
        self.integration = _joined([_rule_of(one) for one in responses])
        self.reference = _joined([one.description for one in self._references])
        self.promised = all(
            one.integrator.refinable or reference.closed_form
            for one, reference in zip(responses, self._references, strict=True)
        )

    def at(self, draws: Sequence[int], n_samples: int, walk: Walk) -> list[tuple[float, Exact]]:
        def start(rng: np.random.Generator) -> Callable[[int], tuple[float, Exact]]:
            return lambda i: self._at(draws[i], rng, n_samples)

        return list(walk.over(len(draws), 1, start))

    def _at(self, draw: int, rng: np.random.Generator, n_samples: int) -> tuple[float, Exact]:
        used, parts = 0.0, []
        for one, reference in zip(self.responses, self._references, strict=True):
            point = one.at(draw)
            used += one.integrator.by_cluster(*point, order=0).loglik.sum()
            parts.append(reference(point, rng, n_samples))
        loglik, se, k, in_doubt = np.array(parts, dtype=float).T
        return used, Exact(loglik.sum(), np.sqrt(se @ se), k.max(), in_doubt.any())

    def largest_error(self) -> float:
        """Of exact rules against finer ones, on the telling draws."""
        found = self.at(self.telling_draws()[0], 0, Walk("", np.random.default_rng(0), 1))
        return max(np.inf if exact.in_doubt else abs(used - exact.loglik) for used, exact in found)

    def telling_draws(self) -> tuple[list[int], int]:
        """Typical draws and then those where a scale or an aux is extreme; the typical's number."""
        typical = np.unique(np.linspace(0, self.n_draws - 1, N_TYPICAL).astype(int)).tolist()
        extreme = []
        for one in self.responses:
            sizes = np.array([_sizes(*one.others(i)) for i in range(self.n_draws)])
            extreme += [*sizes.argmin(axis=0).tolist(), *sizes.argmax(axis=0).tolist()]
        return list(dict.fromkeys(typical + extreme)), len(typical)


def _rule_of(sampled: Sampled) -> str:
    attrs = sampled.posterior.attrs
    return attrs["integration"] if SAMPLED_EFFECTS in attrs else sampled.integrator.description


def _sizes(scale: np.ndarray, aux: np.ndarray) -> np.ndarray:
    return np.concatenate([np.abs(np.atleast_2d(scale)).max(axis=0), aux])


def _joined(descriptions: list[str]) -> str:
    return "; ".join(dict.fromkeys(descriptions))


def _resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Systematically, so that order is kept and ArviZ reads the repeats as autocorrelation."""
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(total, (np.arange(len(total)) + rng.random()) * total[-1] / len(total))


def reweighted(idata: Any, responses: Sequence[Sampled], n_samples: int, walk: Walk) -> Any:
    """A new posterior. Each chain is resampled by itself, so that R-hat keeps its meaning."""
    groups = posterior.groups(idata)
    if "reweighting_ess" in groups["posterior"].attrs:
        raise ValueError("This posterior has been reweighted already. Use it as it is.")
    if SAMPLED_EFFECTS in groups["posterior"].attrs:  # it is exact, so all weights are equal
        made = {name: dataset.copy(deep=True) for name, dataset in groups.items()}
        return _marked(idata, made, 0.0, responses[0].n_draws)
    both = Logliks(responses)
    if both.promised:
        raise ValueError(
            f"This posterior's likelihood was {both.integration}, so there is no error to "
            "correct. Use it as it is."
        )
    found = both.at(range(both.n_draws), n_samples, walk)
    log_weights = np.array([exact.loglik - used for used, exact in found])
    if not np.isfinite(log_weights).all():
        raise ValueError(
            "The likelihood is zero or undefined at some draws, so they have no weight. Look for "
            "missing or extreme values in the posterior."
        )
    weights, k = np.exp(log_weights - log_weights.max()), pareto_k(log_weights)
    ess = weights.sum() ** 2 / (weights @ weights)
    if k > TRUSTED_K or ess < LEAST_SHARE * len(weights):
        remedy = (
            "If check_integration shows a spread below 1, raise n_samples; else use "
            "Model.sample() with its defaults, which is exact."
            if any(exact.se > 0 for _, exact in found)
            else 'Sample again with n_nodes="auto".'
        )
        warn(
            f"Reweighting is unreliable here: Pareto k is {k:.2f}, and {ess:,.0f} of "
            f"{len(weights):,} draws are effective. {remedy}",
            AccuracyWarning,
        )
    shape = both.responses[0].shape
    picks = np.array([_resample(chain, walk.rng) for chain in log_weights.reshape(shape)])
    made = {
        name: _pick(dataset, picks, groups["posterior"], name) for name, dataset in groups.items()
    }
    for name in ("log_marginal_likelihood", "log_marginal_likelihood_se"):
        made.get("sample_stats", made["posterior"]).attrs.pop(name, None)
    return _marked(idata, made, k, ess)


def _marked(idata: Any, made: dict[str, Any], k: float, ess: float) -> Any:
    made["posterior"].attrs.update(reweighting_pareto_k=float(k), reweighting_ess=float(ess))
    result = inference_data(**made)
    result.attrs.update(idata.attrs)
    return result


def _pick(dataset: Any, picks: np.ndarray, draws: Any, name: str) -> Any:
    """A copy of a group, in which whatever follows the posterior's draws is resampled."""
    dataset = dataset.copy()
    if posterior.is_from_prior(name) or name.startswith("warmup") or "draw" not in dataset.dims:
        return dataset
    if not all(np.array_equal(dataset[dim], draws[dim]) for dim in posterior.SAMPLE):
        raise ValueError(
            f'The group "{name}" has other draws than the posterior, so it cannot be resampled '
            "with it. Delete it, and compute it again afterwards."
        )
    for key, array in list(dataset.data_vars.items()):
        if set(posterior.SAMPLE) <= set(array.dims):
            array = array.transpose(*posterior.SAMPLE, ...)
            dataset[key] = array.copy(data=array.values[np.arange(len(picks))[:, None], picks])
    return dataset
