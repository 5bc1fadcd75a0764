"""Whether one model is a special case of another, and how much of it lies on a boundary."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmglmm.core.linear_predictor import MEAN
from pmglmm.core.problem import ClusterTerm
from pmglmm.core.unrolling import unrolled_terms
from pmglmm.fitting.diagnosis.components import (
    component_products,
    covariance_matrices,
    draw_probes,
    whitening,
)
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.nesting.matching import match, without_shared
from pmglmm.inference.nesting.residuals import (
    is_absorbed,
    n_residual_limits,
    residuals_nest,
)

SPAN_TOLERANCE = 1e-6  # the share of a column that may lie outside a span that holds it


def _spans(columns: np.ndarray, wanted: np.ndarray) -> bool:
    basis = np.linalg.qr(columns)[0]
    outside = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
    return bool((outside <= SPAN_TOLERANCE * np.linalg.norm(wanted, axis=0)).all())


def _same_clusters(a: ClusterTerm, b: ClusterTerm) -> bool:
    return a.n_clusters == b.n_clusters == len(np.unique(a.codes * b.n_clusters + b.codes))


def _blocks(terms: Sequence[ClusterTerm]) -> list[tuple[ClusterTerm, np.ndarray]]:
    """Each set of effects that may be correlated, with its columns."""
    blocks = []
    for term in terms:
        z = term.columns
        blocks += [(term, part) for part in (z.T[:, :, None] if term.structure == "diag" else [z])]
    return blocks


def _unmatched(small: Sequence[ClusterTerm], large: Sequence[ClusterTerm]) -> str | None:
    """A factor with effects that are no combination of one block of the same clusters."""
    for term, z in _blocks(small):
        if not any(_same_clusters(term, t) and _spans(other, z) for t, other in _blocks(large)):
            return term.factor
    return None


def _products(terms: Sequence[ClusterTerm], probes: np.ndarray) -> np.ndarray:
    """A column per component, with a row per probe and row."""
    found = []
    for term in terms:
        z = term.columns @ whitening(term)
        found.append(np.hstack([component_products(term, z, probe) for probe in probes]))
    return np.vstack(found).T


def _corners(terms: Sequence[ClusterTerm]) -> np.ndarray:
    """Rows of weights on the components: covariances of rank one, along and between the axes."""
    covariances, rows, first = list(term.covariance for term in terms), [], 0
    for covariance in covariances:
        axes = np.eye(len(covariance.names))
        between = [axes[i] + sign * axes[j] for i, j in covariance.pairs for sign in (1, -1)]
        for ray in [*axes, *between]:
            rows.append(np.zeros(sum(one.n_scale for one in covariances)))
            rows[-1][first : first + covariance.n_scale] = np.outer(ray, ray)[covariance.cells]
        first += covariance.n_scale
    return np.array(rows)


def _n_absent(small: Sequence[ClusterTerm], large: Sequence[ClusterTerm]) -> int | None:
    """How many of the larger's effects vanish when it gives the rows a typical covariance of the
    smaller's. None if it cannot give them all, as far as least squares finds.
    """
    if not (small and large):
        return None
    probes = draw_probes([*small, *large], len(small[0].codes))
    columns, wanted = _products(large, probes), _products(small, probes) @ _corners(small).T
    cells = np.linalg.lstsq(columns, wanted)[0]
    outside = np.linalg.norm(wanted - columns @ cells, axis=0)
    if (outside > SPAN_TOLERANCE * np.linalg.norm(wanted, axis=0)).any():
        return None
    matrices, zero = covariance_matrices(large, cells.T), SPAN_TOLERANCE * np.abs(cells).max()
    if any(np.linalg.eigvalsh(matrix).min() < -zero for matrix in matrices):
        return None
    return sum(int((np.linalg.eigvalsh(matrix.sum(axis=0)) < zero).sum()) for matrix in matrices)


def _n_family_limits(small: Fitted, large: Fitted) -> int | None:
    """The larger family's parameters that are on a boundary where it is the smaller, if it is."""
    return dict([(large.family.name, 0), *large.family.special_cases]).get(small.family.name)


def _fixed_parts(fit: Fitted) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each predictor's columns and offset. A parameter without a formula has an intercept."""
    n_rows = fit.problem.n_rows
    ones, parts = np.ones((n_rows, 1)), {}
    for name, own in zip(_predictor_names(fit), fit.problem.working().predictors, strict=True):
        parts[name] = own.x, np.zeros(n_rows) if own.offset is None else own.offset
    if (fit.fixed or fit.family.ordered) and fit.problem.predictors[0].basis.intercept is None:
        parts[MEAN] = np.hstack([parts[MEAN][0], ones]), parts[MEAN][1]
    return parts | {aux.name: (ones, np.zeros(n_rows)) for aux in fit.family.aux}


def _predictor_names(fit: Fitted) -> list[str]:
    return [MEAN, *fit.family.predictor_names[1:]]


def _aligned_terms(small: Fitted, large: Fitted) -> list[list[ClusterTerm]]:
    """Those of each fit, with a row for each row and each predictor of either."""
    names, aligned = list(dict.fromkeys(_predictor_names(small) + _predictor_names(large))), []
    for fit in (small, large):
        places = [names.index(name) for name in _predictor_names(fit)]
        terms = [
            replace(term, predictors=tuple(places[k] for k in term.predictor_of_effects))
            for term in fit.problem.terms
            if fit is large or not is_absorbed(term, small, large)
        ]
        aligned.append(unrolled_terms(terms, len(names)))
    return aligned


def _lacking(small: Fitted, large: Fitted) -> str | None:
    """Why the larger's coefficients cannot stand for the smaller's."""
    a, b = _fixed_parts(small), _fixed_parts(large)
    for name in a.keys() & b.keys():
        if not _spans(b[name][0], np.column_stack([a[name][0], a[name][1] - b[name][1]])):
            return "the smaller has predictors or an offset that the larger lacks"
    moved = {k for term in large.problem.terms for k in term.predictor_of_effects}
    for k, name in enumerate(_predictor_names(large)):
        if (
            name not in a
            and _n_family_limits(small, large)
            and (b[name][0].shape[1] != 1 or k in moved)
        ):
            return (
                f"the smaller has {name} at an end of its range, where the terms of its formula "
                "mean nothing and the statistic has no χ² distribution"
            )
    return None


def why_not_nested(small: Fitted, large: Fitted) -> str | None:
    same_mixing = small.mixing == large.mixing or not small.problem.terms
    same_link = small.family.link == large.family.link
    if _n_family_limits(small, large) is None or not (same_link and same_mixing):
        return "their families, links or mixing differ"
    if small.estimate.n_identified == large.estimate.n_identified:
        return "they have as many parameters as each other that the design identifies"
    if not residuals_nest(small, large):
        return "the larger's residuals cannot have the covariance of the smaller's"
    if lacking := _lacking(small, large):
        return lacking
    if large.family.thresholds == "equidistant" != small.family.thresholds:
        return "only the larger has equidistant thresholds"
    if set(small.family.anchored) - set(large.family.anchored):
        return f"only the smaller has a formula for {small.family.anchored[0]}"
    if small.family.needs_clusters and not large.family.needs_clusters:
        return "only the smaller has thresholds that differ between clusters"
    terms = without_shared(*_aligned_terms(small, large))
    if any(term.is_structured for term in terms[0] + terms[1]):
        differ = match(*terms) is None and match(*_aligned_terms(small, large)) is None
        return "the larger cannot give the rows the smaller's covariance" if differ else None
    factor = _unmatched(*terms)
    if factor is not None and (large.family.makes_predictors or _n_absent(*terms) is None):
        return f'the smaller has effects of "{factor}" that the larger lacks'
    return None


def n_on_boundary(small: Fitted, large: Fitted) -> int:
    """Of a nested pair: how many `sd` and `aux` the smaller puts at an end of their range."""
    terms = without_shared(*_aligned_terms(small, large))
    if any(term.is_structured for term in terms[0] + terms[1]):
        n_absent = match(*terms)
    else:  # categories have too many components to compare, and their intercepts are counted
        n_absent = None if large.family.makes_predictors else _n_absent(*terms)
    if n_absent is None:
        n_absent = max(len(large.estimate.part("sd")) - len(small.estimate.part("sd")), 0)
    return n_absent + n_residual_limits(small, large) + (_n_family_limits(small, large) or 0)
