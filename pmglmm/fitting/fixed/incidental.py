"""The bias that comes of estimating an intercept for every small cluster, and its corrections."""

import numpy as np

from pmglmm.core.errors import check_choice
from pmglmm.core.problem import Problem
from pmglmm.families import Family
from pmglmm.integration.fixed.conditional import trials_per_row
from pmglmm.integration.fixed.integrator import ProfileLikelihood
from pmglmm.integration.partitions.problem import Part, parts_of

CORRECTIONS = ("conditional", "analytic")
SMALL_CLUSTER = 50  # the bias is about one part in the size, so 2% here
TOO_SMALL_FOR_ANALYTIC = 4  # below this size the terms that it leaves out are large


def _is_binary(family: Family) -> bool:
    return family.counts_successes and not (family.aux or family.limit_columns)


def check_correction(correction: str | None, problem: Problem, family: Family) -> None:
    if correction is None:
        return
    check_choice("bias_correction", correction, CORRECTIONS)
    binary = _is_binary(family)
    offered = ["conditional"] * (family.linear or (binary and family.link == "logit"))
    offered += ["analytic"] * binary
    if correction not in offered:
        remedy = 'No correction exists for it: use effects="random" if its clusters are small.'
        if offered:
            remedy = f'Use bias_correction="{offered[0]}".'
        elif family.profiles_without_bias:
            remedy = "Its profile likelihood is already the conditional one: leave it out."
        raise ValueError(
            f'bias_correction="{correction}" does not apply to family="{family.name}" with '
            f'link="{family.link}". {remedy}'
        )
    if (
        correction == "conditional"
        and binary
        and any(parts_of(problem, family).map(_has_fractions))
    ):
        raise ValueError(
            'bias_correction="conditional" counts the successes in each cluster, so the weights '
            'must be whole numbers. Use bias_correction="analytic" with these weights.'
        )


def _has_fractions(part: Part) -> bool:
    weights = part.problem.response.weights
    return weights is not None and bool((weights % 1).any())


def analytic_sums(
    likelihood: ProfileLikelihood, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A system whose solution removes the leading term of the bias (Fernández-Val, 2009).

    With F the inverse link, v = F'² / (F (1 - F)), z = v F'' / F', and x̃ the rows less their
    cluster's v-weighted mean, it is (Σ v x̃ x̃ᵀ)⁻¹ Σ_clusters (Σ z x̃ / Σ v) / 2.
    """
    problem, family = likelihood.problem, likelihood.integrator.family
    intercepts, codes = likelihood.intercepts(point).value, likelihood.integrator.codes
    rows = np.isfinite(intercepts)[codes]
    eta = (likelihood.split(point)[0] + intercepts[codes])[rows]
    codes = np.unique(codes[rows], return_inverse=True)[1]
    x, trials = problem.basis.apply(problem.x[rows]), trials_per_row(problem, family)[rows]

    # A success has the score F'/F, and a failure -F'/(1 - F).
    first, second, _ = family.derivatives(np.ones(len(eta)), eta, np.empty(0))
    against = -trials * family.derivatives(np.zeros(len(eta)), eta, np.empty(0))[0]
    v, z = against * first, against * (second + first**2)
    total = np.maximum(np.bincount(codes, v), np.finfo(float).tiny)[codes]
    for column in x.T:
        column -= np.bincount(codes, v * column)[codes] / total
    return (x.T * v) @ x, (z / total) @ x / 2


def bias_notes(
    family: Family, size: float, correction: str | None, has_coef: bool
) -> tuple[str, ...]:
    """What the summary says, given the mean `size`, in trials, of the clusters that count."""
    if correction == "conditional":
        return (
            "The estimates and logLik are those of the likelihood given each cluster's total, "
            "which is free of the intercepts and of their bias.",
        )
    if correction == "analytic":
        return (
            "The coefficients have the analytic correction, which removes the leading term of "
            "their bias."
            + f" In clusters of {size:.3g} trials on average, much of the bias can remain."
            * (size < TOO_SMALL_FOR_ANALYTIC),
        )
    if not 1 < size <= SMALL_CLUSTER:
        return ()
    ratio = size / (size - 1)
    if _is_binary(family) and has_coef:
        remedy = "conditional" if family.link == "logit" else "analytic"
        return (
            f"The clusters are small ({size:.3g} trials on average), so the coefficients are "
            f"biased away from zero, by a factor of roughly {ratio:.2f} (it is 2 for pairs). More "
            f'clusters do not help: use fit_ml(effects="fixed", bias_correction="{remedy}").',
        )
    if family.aux:
        remedy = 'Use effects="random".'
        if family.linear:
            remedy = 'Use fit_ml(effects="fixed", bias_correction="conditional").'
        return (
            f"The clusters are small ({size:.3g} rows on average), so {family.aux_labels[0]} is "
            "biased towards less noise, and the standard errors are too small, by a factor of "
            f"roughly {ratio**0.5:.2f}. {remedy}",
        )
    return ()
