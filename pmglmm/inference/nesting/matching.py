"""Whether structured terms can give the rows the covariance that other terms give them.

They are fitted by least squares to that covariance at arbitrary values, as a few probes see it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pmglmm.core.problem import ClusterTerm
from pmglmm.fitting.diagnosis.components import times_covariance
from pmglmm.fitting.optimisation.blocks import Mapped, likelihood_block
from pmglmm.fitting.optimisation.newton import maximize
from pmglmm.integration.base import Evaluation

N_PROBES, N_STARTS = 3, 4
STEP = 1e-6  # of a difference, in coordinates
MATCH = 1e-3  # a relative misfit, which the margin of a long series' correlation stays below
NOTHING_LEFT = 1e-3  # a variance in its unit, or a correlation's distance from its bound
SAME = 1e-12  # a relative difference that is rounding error


def _products(terms: Sequence[ClusterTerm], probes: np.ndarray) -> Callable[..., np.ndarray]:
    def at(*scales: np.ndarray) -> np.ndarray:
        pairs = list(zip(terms, scales, strict=True))
        return np.ravel(
            [sum(times_covariance(t, t.columns, s, p) for t, s in pairs) for p in probes]
        )

    return at


def _units(term: ClusterTerm) -> np.ndarray:
    return term.z_products.diagonal() ** -0.5


def _arbitrary(term: ClusterTerm, rng: np.random.Generator) -> np.ndarray:
    covariance = term.covariance
    values = covariance.arbitrary(rng)
    values[: covariance.n_sizes] *= covariance.units(_units(term))
    return values


def _n_on_boundary(term: ClusterTerm, values: np.ndarray) -> int:
    covariance, units = term.covariance, _units(term)
    if covariance.linear:
        sizes = np.linalg.eigvalsh(covariance.matrix(values) / np.outer(units, units))
        return covariance.rank - int(np.sum(sizes > NOTHING_LEFT / len(units)))
    zero = np.square(values[:-1] / covariance.units(units)) < NOTHING_LEFT
    at_end = np.abs(values[-1] - np.array(covariance.corr_range)).min() < NOTHING_LEFT
    return int(zero.sum() + (at_end and not covariance.undefined(zero)[0]))


def _same(one: ClusterTerm, other: ClusterTerm, probes: np.ndarray) -> bool:
    if one.covariance != other.covariance:
        return False
    scale = one.covariance.scale(_arbitrary(one, np.random.default_rng(0)))
    a, b = (_products([term], probes)(scale) for term in (one, other))
    return bool(np.linalg.norm(a - b) <= SAME * np.linalg.norm(a))


def without_shared(
    small: Sequence[ClusterTerm], large: Sequence[ClusterTerm]
) -> tuple[list[ClusterTerm], list[ClusterTerm]]:
    """Both, less the structured terms that they have in common."""
    rest, others = [], list(large)
    for term in small:
        probe = np.random.default_rng(0).standard_normal((1, len(term.codes)))
        same = [one for one in others if term.is_structured and _same(term, one, probe)]
        others = [one for one in others if one not in same]
        rest += [] if same else [term]
    return rest, others


def match(small: Sequence[ClusterTerm], large: Sequence[ClusterTerm]) -> int | None:
    """How many of the larger's values are on a boundary where it equals the smaller, if it can."""
    if not large:
        return None if small else 0
    if not small:
        return sum(_n_on_boundary(term, np.zeros(term.covariance.size)) for term in large)
    rng = np.random.default_rng(0)
    probes = rng.standard_normal((N_PROBES, len(small[0].codes)))
    wanted = _products(small, probes)(*(t.covariance.scale(_arbitrary(t, rng)) for t in small))
    blocks = [likelihood_block(term.covariance, _units(term)) for term in large]
    ends, products = np.cumsum([block.size for block in blocks])[:-1], _products(large, probes)

    def mapped(free: np.ndarray) -> list[Mapped]:
        return [block(own) for block, own in zip(blocks, np.split(free, ends), strict=True)]

    def misfit(free: np.ndarray) -> np.ndarray:
        return (products(*(one.point for one in mapped(free))) - wanted) / np.linalg.norm(wanted)

    def closeness(free: np.ndarray, order: int) -> Evaluation:
        """In units of `MATCH`, with the Hessian of Gauss and Newton."""
        left, identity = misfit(free) / MATCH, np.eye(len(free))
        jacobian = np.array([misfit(free + h) / MATCH - left for h in STEP * identity]) / STEP
        return Evaluation(-left @ left / 2, -jacobian @ left, -jacobian @ jacobian.T - identity)

    for _ in range(N_STARTS):
        start = [
            block.free(_arbitrary(term, rng)) for block, term in zip(blocks, large, strict=True)
        ]
        free = maximize(closeness, np.concatenate(start), MATCH).free
        if np.linalg.norm(misfit(free)) < MATCH:
            return sum(map(_n_on_boundary, large, (one.values for one in mapped(free))))
    return None
