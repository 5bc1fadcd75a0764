"""What a fit implies for the whole population: its coefficients, and the strength of clustering."""

import math
from functools import partial

import numpy as np
import pandas as pd

from pmglmm.core.errors import DegenerateFitWarning, warn
from pmglmm.core.problem import ClusterTerm, need_clusters
from pmglmm.families.links import BINARY_LINKS, LINKS
from pmglmm.inference.fitted import Fitted, wald_table
from pmglmm.inference.prediction.means import average, over_nodes, unknown_sd
from pmglmm.inference.prediction.quantity import Quantity
from pmglmm.inference.prediction.rows import expected, locate, unseen, why_not_finite

MEDIAN_GAP = 0.9538725524089398  # the median of |a - b| for standard normal a and b
NEARLY_ONE = 1 - 1e-12  # a probability above this has too few digits left for its link


def row_mean(fitted: Fitted, values: np.ndarray) -> np.ndarray:
    return np.average(values, axis=0, weights=fitted.problem.response.population_weights)


def _need_mean(fitted: Fitted, what: str) -> None:
    fitted.need_random(what)
    values = fitted.estimate.values
    if not np.isfinite(expected(fitted, fitted.problem, "population", values)).all():
        sd = locate(fitted, fitted.problem, "population", values)[1]
        raise ValueError(
            why_not_finite(Quantity(fitted.family, fitted.mixing), sd, fitted.aux(values))
        )


def _link(fitted: Fitted, mean: np.ndarray) -> np.ndarray:
    link = fitted.family.link
    if link in BINARY_LINKS and not ((mean > 0) & (mean < NEARLY_ONE)).all():
        raise ValueError(
            "Some rows have an average probability of 0 or 1, so no coefficients describe them. "
            "Use marginal_effects()."
        )
    return LINKS[link].eta(mean)


def population_coef(fitted: Fitted, level: float) -> pd.DataFrame:
    """Regress the link of each row's population mean on the design (Hedeker et al., 2018)."""
    if fitted.family.has_categories:
        raise ValueError("Categories have no single mean to describe. Use marginal_effects().")
    _need_mean(fitted, "An average over the population")
    problem, weights = fitted.problem, fitted.problem.response.population_weights
    root = np.ones(problem.n_rows) if weights is None else np.sqrt(weights)
    own = problem.predictors[0]
    solver = own.basis.to_coef @ np.linalg.pinv(own.basis.apply(own.x) * root[:, None])

    def coef(values: np.ndarray) -> np.ndarray:
        eta = _link(fitted, expected(fitted, problem, "population", values))
        return solver @ (root * (eta if own.offset is None else eta - own.offset))

    se, df = np.sqrt(fitted.delta_variance(coef)), fitted.df(np.eye(len(solver)))
    return wald_table(own.coef_names, coef(fitted.estimate.values), se, level, df)


def need_normal(fitted: Fitted, what: str) -> None:
    fitted.need_random(what)
    need_clusters(fitted.problem.terms, what)
    family, terms = fitted.family, fitted.problem.terms
    if family.makes_predictors or any(any(term.predictor_of_effects) for term in terms):
        family.need_one_predictor(what, "Their effects have no one scale: read sd and corr.")
    if fitted.mixing != "normal":
        raise ValueError(f'{what} is defined for normal effects. Fit with mixing="normal".')
    if fitted.estimate.unidentified:
        warn(
            f"{what} rests on variances that the design cannot identify, so it may be arbitrary "
            "too. The fit's summary names them.",
            DegenerateFitWarning,
        )


def lies_within(inner: ClusterTerm, outer: ClusterTerm) -> bool:
    parent = np.empty(inner.n_clusters, dtype=np.int64)
    parent[inner.codes] = outer.codes
    return bool((parent[inner.codes] == outer.codes).all())


def effect_variances(fitted: Fitted) -> list[np.ndarray]:
    """For each term, the variance that its effects give to each row's predictor."""
    factors = fitted.choleskys(fitted.estimate.values)
    return [
        unknown_sd([term], [factor]) ** 2
        for term, factor in zip(unseen(fitted.problem.terms), factors, strict=True)
    ]


def icc(fitted: Fitted) -> pd.DataFrame:
    """Per factor, the correlation of two rows that have the same predictors and share a cluster."""
    fitted.family.need_independent("The intraclass correlation")
    need_normal(fitted, "The intraclass correlation")
    values, terms = fitted.estimate.values, fitted.problem.terms
    family, eta, aux = fitted.family.unwrap(fitted.eta(values), fitted.aux(values))
    mean_at, variance_at = over_nodes(family.mean, aux), over_nodes(family.variance, aux)
    variances = effect_variances(fitted)
    total, noise = np.sum(variances, axis=0), math.nan
    if family.linear:
        noise = float(row_mean(fitted, np.broadcast_to(aux[0] ** 2, len(eta))))
    elif family.link in BINARY_LINKS and family.latent_noise:
        noise = BINARY_LINKS[family.link].latent_variance

    def observed(shared: np.ndarray) -> float:
        if family.has_categories:
            return math.nan
        over = partial(average, growth=2.0 * (family.link == "log"))
        mean, own = over(mean_at, eta, np.sqrt(total)), total - shared

        def gap(at: np.ndarray, sd: np.ndarray | float = 0.0) -> np.ndarray:
            given = over(mean_at, at, np.resize(sd, len(at)) ** 0.5)
            return (given - np.resize(mean, len(at))) ** 2

        between = over(lambda at: gap(at, np.maximum(own, 0.0)), eta, np.sqrt(shared))
        whole = over(lambda at: gap(at) + variance_at(at), eta, np.sqrt(total))
        return float(row_mean(fitted, between) / row_mean(fitted, whole))

    table = {}
    for term in terms:
        parts = [v for other, v in zip(terms, variances, strict=True) if lies_within(term, other)]
        shared = np.sum(parts, axis=0)
        latent = float(row_mean(fitted, shared) / (row_mean(fitted, total) + noise))
        name = term.covariance.labels["sd"][0] if term.covariance.serial else term.factor
        table[name] = [latent, latent if family.linear else observed(shared)]
    return pd.DataFrame.from_dict(table, orient="index", columns=["latent", "observed"])


def median_odds_ratio(fitted: Fitted) -> pd.Series:
    """Larsen and Merlo (2005)."""
    need_normal(fitted, "The median odds ratio")
    terms = fitted.problem.terms
    if fitted.family.link != "logit" or any(term.z is not None for term in terms):
        raise ValueError(
            'The median odds ratio needs link="logit" and effects that are intercepts. Use icc().'
        )
    ratios = np.exp(MEDIAN_GAP * fitted.estimate.part("sd"))
    return pd.Series(ratios, [term.factor for term in terms], name="median_odds_ratio")
