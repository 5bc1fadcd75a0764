"""Predictions for rows, with intervals by the delta method."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pmglmm.core.errors import DegenerateFitWarning, check_choice, warn
from pmglmm.core.problem import ClusterTerm, Problem
from pmglmm.design import Design
from pmglmm.families import Family
from pmglmm.families.links import REAL
from pmglmm.inference.fitted import Fitted, critical_value
from pmglmm.inference.prediction.known_effects import conditional_variance
from pmglmm.inference.prediction.means import add_effects, population_mean, unknown_sd
from pmglmm.inference.prediction.quantity import Quantity, choose_quantity

Given = Literal["cluster", "typical", "population"]
Scale = Literal["response", "link"]

MEAN_STEP = 1e-3  # in eta, for the derivative of a mean


def unseen(terms: Sequence[ClusterTerm]) -> tuple[ClusterTerm, ...]:
    return tuple(term.unseen() for term in terms)


def locate(
    fitted: Fitted, rows: Problem, given: str, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's predictor with the effects that are given, and the scale of those that are not."""
    eta = fitted.eta(values, rows)
    if given == "cluster":
        eta = add_effects(eta, rows.terms, fitted.modes(values))
    if given == "typical" or fitted.fixed or not rows.terms:
        return eta, np.zeros(len(eta))
    terms = rows.terms if given == "cluster" else unseen(rows.terms)
    return eta, unknown_sd(terms, fitted.choleskys(values), len(rows.predictors))


def expected(fitted: Fitted, rows: Problem, given: str, values: np.ndarray) -> np.ndarray:
    eta, sd = locate(fitted, rows, given, values)
    return population_mean(fitted.family, eta, sd, fitted.aux(values), fitted.mixing)


def why_not_finite(quantity: Quantity, sd: np.ndarray, aux: np.ndarray) -> str:
    """Of a prediction that averages over effects of these scales, one per row."""
    family, mixing = quantity.family, quantity.mixing
    if family.eta_range != REAL:
        return (
            f'Some predictions are missing: under link="{family.link}" their rows, or the effects '
            f'that they average over, give a mean that family="{family.name}" cannot have. Use '
            f'given="typical" within the fitted range, or link="{family.links[0]}".'
        )
    if mixing != "normal":
        with np.errstate(all="ignore"):
            at_zero = quantity.mean(np.zeros(sd.shape[:2]), sd, aux)
        if not np.isfinite(at_zero).all():
            kind = "infinite" if np.isinf(at_zero).any() else "undefined"
            return (
                f'The mean over the population is {kind}: under link="{family.link}", {mixing} '
                "effects of this size have tails too heavy for one. Use "
                'given="typical", which is the median cluster, or mixing="normal".'
            )
    return (
        "A prediction overflows: it is too large for a floating-point number. Look for predictors "
        "or offsets far outside the fitted range, or in other units, and for a vast sd."
    )


def column_labels(design: Design, family: Family, scale: str) -> list[str]:
    """Of a prediction that has several values per row."""
    if scale == "link" and family.makes_predictors:
        return list(family.predictor_names)
    return list(design.response_levels or ())


def predict(
    fitted: Fitted,
    design: Design,
    new_data: object,
    given: str,
    scale: str,
    level: float | None,
    parameter: str | None = None,
    quantity: Quantity | None = None,
) -> pd.Series | pd.DataFrame:
    """With a `level`, also the standard error and the limits of an interval."""
    check_choice("given", given, get_args(Given))
    check_choice("scale", scale, get_args(Scale))
    quantity = quantity or choose_quantity(fitted.family, fitted.mixing, parameter, scale)
    new = None if new_data is None else design.encode(new_data, clusters=given == "cluster")
    rows, owner = (fitted.problem, design) if new is None else (new, new)
    fitted = fitted.covering(rows.terms)
    if given != "cluster" or any((term.codes < 0).any() for term in rows.terms):
        fitted.need_random("A prediction for any but a fitted cluster")
    if level is not None:
        fitted.need_random("An interval for a prediction")

    values, aux = fitted.estimate.values, fitted.estimate.part("aux")
    with np.errstate(all="ignore"):
        eta, sd = quantity.select(*locate(fitted, rows, given, values))
        endless = np.zeros(len(eta), dtype=bool)  # rows of which the fit has already warned
        if (intercepts := fitted.estimate.fixed_effects) is not None:
            own = intercepts[rows.terms[0].codes, 0]
            endless = np.isinf(own)
            eta = np.where(endless, own, eta)  # which `locate` keeps finite
        found = {"estimate": eta}
        if scale == "response":
            found["estimate"] = quantity.mean(eta, sd, aux)
        if level is not None:
            found |= _limits(fitted, rows, quantity, given, scale, level)
    finite = np.isfinite(found["estimate"][~endless]).all()
    ends = [found[end] for end in ("lower", "upper") if level and fitted.family.eta_range != REAL]
    finite &= not any(np.isnan(end[np.isfinite(found["se"])]).any() for end in ends)
    if not finite or any(np.isinf(part[~endless]).any() for part in found.values()):
        averaged = sd * (scale == "response")
        warn(why_not_finite(quantity, averaged, aux), DegenerateFitWarning)

    if fitted.family.makes_predictors:  # two categories have a table too, of one predictor
        found = {name: np.column_stack([part]) for name, part in found.items()}
    title = parameter or design.response_name
    columns = {name: owner.align(part, title) for name, part in found.items()}
    if found["estimate"].ndim == 2:
        labels = column_labels(design, fitted.family, scale)
        columns = {k: v.set_axis(labels, axis=1) for k, v in columns.items()}
    return columns["estimate"] if level is None else pd.concat(columns, axis=1)


def _limits(
    fitted: Fitted, rows: Problem, quantity: Quantity, given: str, scale: str, level: float
) -> dict[str, np.ndarray]:
    """An interval for the shift in the first predictor that the error amounts to.

    A known cluster adds its effects' conditional variance (Booth and Hobert, 1998).
    """

    def located(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return quantity.select(*locate(fitted, rows, given, at))

    values = fitted.estimate.values
    reach = critical_value(level, fitted.df(fitted.columns(rows.all_columns)))
    eta, sd = located(values)
    own = np.zeros(eta.shape + eta.shape[1:])
    if given == "cluster" and rows.terms:
        own = conditional_variance(fitted, rows.terms)
        own = own[:, quantity.place, quantity.place] if own.ndim > 1 and eta.ndim == 1 else own
    if scale == "link":
        own = own if eta.ndim == 1 else np.einsum("jaa->ja", own)
        reach = reach if eta.ndim == 1 else reach[:, None]
        se = np.sqrt(own + fitted.delta_variance(lambda at: located(at)[0]))
        return {"se": se, "lower": eta - reach * se, "upper": eta + reach * se}

    def mean(at: np.ndarray, spread: np.ndarray = sd, theta: np.ndarray = values) -> np.ndarray:
        return quantity.mean(at, spread, fitted.aux(theta))

    centre, steps = mean(eta), MEAN_STEP * np.eye(math.prod(eta.shape[1:]))
    jacobian = np.array([mean(eta + step) - mean(eta - step) for step in steps]) / (2 * MEAN_STEP)
    d_mean, own = jacobian[0], own.reshape(len(eta), *steps.shape)
    if centre.ndim == 2:  # a category's probability is not monotone in eta, so use its log odds
        shared = fitted.delta_variance(lambda at: expected(fitted, rows, given, at))
        se = np.sqrt(shared + np.einsum("ajk,jab,bjk->jk", jacobian, own, jacobian))
        factor = np.exp(np.nan_to_num(reach[:, None] / (centre * (1 - centre)), posinf=0.0) * se)
        lower, upper = (centre / (centre + (1 - centre) * f) for f in (factor, 1 / factor))
        return {"se": se, "lower": lower, "upper": upper}

    # What a unit of each predictor is worth in the first.
    worth = np.vstack([np.ones(len(eta)), np.where(d_mean != 0, jacobian[1:] / d_mean, 0.0)])

    def shifted(at: np.ndarray) -> np.ndarray:
        moved, spread = located(at)
        rest = np.where(d_mean != 0, (mean(eta, spread, at) - centre) / d_mean, 0.0)
        return np.einsum("ja,aj->j", (moved - eta).reshape(worth.T.shape), worth) + rest

    shift = np.sqrt(np.einsum("aj,jab,bj->j", worth, own, worth) + fitted.delta_variance(shifted))
    move = np.outer(reach * shift, steps[0] / MEAN_STEP).reshape(eta.shape)
    lower, upper = np.sort([mean(eta - move), mean(eta + move)], axis=0)
    return {"se": np.abs(d_mean) * shift, "lower": lower, "upper": upper}
