"""Whether one model is a special case of another, and how much of it lies on a boundary."""

from collections.abc import Sequence

import numpy as np

from pmglmm.core.problem import ClusterTerm
from pmglmm.fitting.diagnosis.components import (
    component_products,
    covariance_matrices,
    draw_probes,
    effect_columns,
    whitening,
)
from pmglmm.inference.fitted import Fitted
from pmglmm.stacking import first_block, is_stacked, stack_columns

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
        z = effect_columns(term).reshape(-1, term.n_effects)
        blocks += [(term, part) for part in (z.T[:, :, None] if term.structure == "diag" else [z])]
    return blocks


def _unmatched(small: Sequence[ClusterTerm], large: Sequence[ClusterTerm]) -> str | None:
    """A factor with effects that are no combination of one block of the same clusters."""
    for term, z in _blocks(small):
        if any(map(is_stacked, large)) and not is_stacked(term):  # on the first predictor
            z = stack_columns(z, large[0].n_effects, 1).reshape(-1, z.shape[1])
        if not any(_same_clusters(term, t) and _spans(other, z) for t, other in _blocks(large)):
            return term.factor
    return None


def _products(terms: Sequence[ClusterTerm], probes: np.ndarray) -> np.ndarray:
    """A column per component, with a row per probe and row."""
    found = []
    for term in terms:
        z = effect_columns(term) @ whitening(term)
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
    if not (small and large) or any(map(is_stacked, [*small, *large])):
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


def why_not_nested(small: Fitted, large: Fitted) -> str | None:
    a, b = first_block(small.problem), first_block(large.problem)
    same_mixing = small.mixing == large.mixing or not a.terms
    same_link = small.family.link == large.family.link
    if _n_family_limits(small, large) is None or not (same_link and same_mixing):
        return "their families, links or mixing differ"
    if small.estimate.n_identified == large.estimate.n_identified:
        return "they have as many parameters as each other that the design identifies"
    offsets = [np.zeros(a.n_rows) if p.offset is None else p.offset for p in (a, b)]
    columns = b.basis.apply(b.x)
    has_level = large.fixed or any(aux.support == "ordered" for aux in large.family.aux)
    if has_level and b.basis.intercept is None:
        columns = np.column_stack([columns, np.ones(a.n_rows)])
    if not _spans(columns, np.column_stack([a.basis.apply(a.x), offsets[0] - offsets[1]])):
        return "the smaller has predictors or an offset that the larger lacks"
    if small.family.needs_clusters and not large.family.needs_clusters:
        return "only the smaller has thresholds that differ between clusters"
    factor = _unmatched(a.terms, b.terms)
    if factor is not None and _n_absent(a.terms, b.terms) is None:
        return f'the smaller has effects of "{factor}" that the larger lacks'
    return None


def n_on_boundary(small: Fitted, large: Fitted) -> int:
    """Of a nested pair: how many `sd` and `aux` the smaller puts at an end of their range."""
    n_absent = _n_absent(small.problem.terms, large.problem.terms)
    if n_absent is None:
        n_absent = max(len(large.estimate.part("sd")) - len(small.estimate.part("sd")), 0)
    return n_absent + (_n_family_limits(small, large) or 0)
