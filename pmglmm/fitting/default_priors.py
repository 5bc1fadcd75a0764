"""Weak priors, which a change of a predictor's units or origin leaves the same."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from pmglmm.core.parameters import Aux, Parameters
from pmglmm.core.problem import Problem
from pmglmm.covariance import Covariance
from pmglmm.covariance.correlation import lkj_log_density
from pmglmm.families import Family
from pmglmm.fitting.optimisation.coordinates import effect_units
from pmglmm.fitting.priors import Piece

# In units of a large change in eta. On the logit scale, odds ratios of 12 are one sd out.
WIDTH = 2.5
LKJ_ETA = 2.0  # the smallest whole number that keeps a mode away from a singular covariance
CENTERED = ", with the predictors at their means"


def default_pieces(problem: Problem, family: Family) -> list[Piece]:
    parameters = Parameters.of(problem, family.aux)
    width, labels = WIDTH * family.eta_scales(problem.response), parameters.full_labels
    levels, aux_start = problem.start(family)
    pieces: list[Piece] = []
    for k, level in enumerate(levels.tolist()):
        own = None if family.ordered and k == 0 else level
        pieces += _coef_pieces(problem, parameters, k, own, float(width[k]))
    for term, (covariance, places) in zip(problem.terms, parameters.term_places(), strict=True):
        pieces += _covariance_pieces(covariance, places, effect_units(term, width), labels)
    first = parameters.slices["aux"].start
    for aux in family.aux:
        places = first + np.arange(len(aux.labels))
        start = aux_start[places - parameters.slices["aux"].start]
        unit = family.aux_unit(aux, problem.response)
        pieces.append(_aux_piece(aux, places, start, unit, problem))
        first += len(places)
    return pieces


def _coef_pieces(
    problem: Problem, parameters: Parameters, k: int, level: float | None, width: float
) -> Iterator[Piece]:
    """Of predictor k. `level` is a rough intercept, or None if thresholds take its place."""
    basis = problem.predictors[k].basis
    n_columns = len(basis.center)
    first, center = problem.coef_slices[k].start, np.zeros(len(parameters.coef_names))
    labels, center[first : first + n_columns] = parameters.full_labels[first:], basis.center
    spreads = np.linalg.norm(np.linalg.inv(basis.transform), axis=0)
    if basis.intercept is None and level is not None:  # the columns must carry the level
        width = math.hypot(width, level)
    for i in range(n_columns):
        place = np.array([first + i])
        if i == basis.intercept:
            text = f"Normal({level:.3g}, {width:.3g}){CENTERED}"
            yield Piece(place, labels[i], text, (level, width), center=center)
        else:
            sd = width / spreads[i]
            yield Piece(place, labels[i], f"Normal(0, {sd:.3g})", (0.0, sd))


def _covariance_pieces(
    covariance: Covariance, places: np.ndarray, widths: np.ndarray, labels: list[str]
) -> Iterator[Piece]:
    for i, sd, lower in zip(places, covariance.units(widths), covariance.bounds[0], strict=False):
        text = f"HalfNormal({sd:.3g})" if lower == 0 else f"Normal(0, {sd:.3g})"
        yield Piece(np.array([i]), labels[i], text, (0.0, sd))
    if covariance.labels["corr"]:
        whole = f"corr[{','.join(covariance.names)}|{covariance.factor}]"
        label = whole if covariance.pairs else labels[places[-1]]
        yield lkj_piece(covariance, places[covariance.n_sizes :], LKJ_ETA, label)


def _stretched_beta(
    shape: float, lower: float, upper: float, values: np.ndarray
) -> tuple[float, np.ndarray]:
    """A symmetric one, which between -1 and 1 is the LKJ density of one pair."""
    half = (upper - lower) / 2
    corr = float(values[0] - lower) / half - 1
    if not (rest := 1 - corr * corr) > 0:
        return -math.inf, np.zeros(1)
    value = math.lgamma(shape + 0.5) - math.lgamma(shape) - math.log(math.sqrt(math.pi) * half)
    return value + (shape - 1) * math.log(rest), np.array([-2 * (shape - 1) * corr / rest / half])


def lkj_piece(covariance: Covariance, places: np.ndarray, eta: float, label: str) -> Piece:
    """A lone correlation that pairs share gets that of one pair, stretched over its range."""
    if not covariance.pairs:
        shape = (eta, *covariance.corr_range)
        text = "Beta({0:.3g}, {0:.3g}) from {1:.3g} to {2:.3g}".format(*shape)
        density = partial(_stretched_beta, *shape)
        return Piece(places, label, text, log_density=density, named=("stretched Beta", shape))
    density = partial(lkj_log_density, eta)
    return Piece(places, label, f"LKJ({eta:.3g})", log_density=density, named=("LKJ", (eta,)))


def _aux_piece(
    aux: Aux, places: np.ndarray, start: np.ndarray, unit: float, problem: Problem
) -> Piece:
    if aux.structure is not None:
        return lkj_piece(aux.structure, places, LKJ_ETA, aux.name)
    if aux.support in ("unit", "one_to_two"):
        text = "Uniform({:g}, {:g})".format(*aux.bounds)
        return Piece(places, aux.name, text, None, _flat, named=("Uniform", aux.bounds))
    if aux.support == "positive":
        mean = float(np.log(start).mean())
        text, density = f"LogNormal({mean:.3g}, {WIDTH:.3g})", partial(_log_normal, mean, WIDTH)
        return Piece(places, aux.name, text, None, density, named=("LogNormal", (mean, WIDTH)))
    mean = float(start.mean())
    if aux.support == "real":
        sd = WIDTH * unit
        return Piece(places, aux.name, f"Normal({mean:.3g}, {sd:.3g})", (mean, sd))
    means = problem.predictors[0].x_means
    return Piece(
        places,
        aux.name,
        f"sorted draws of Normal({mean:.3g}, {2 * WIDTH:.3g}){CENTERED}",
        (mean, 2 * WIDTH),
        center=-np.pad(means, (0, len(problem.coef_names) - len(means))),
        log_constant=math.lgamma(len(places) + 1),
    )


def _flat(values: np.ndarray) -> tuple[float, np.ndarray]:
    return 0.0, np.zeros(len(values))


def _log_normal(mean: float, sd: float, values: np.ndarray) -> tuple[float, np.ndarray]:
    logs = np.log(values)
    z = (logs - mean) / sd
    total = np.sum(-0.5 * z * z - logs - math.log(sd * math.sqrt(2 * math.pi)))
    return float(total), -(z / sd + 1) / values
