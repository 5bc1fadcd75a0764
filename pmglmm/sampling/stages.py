"""A normal approximation to parameters and effects together, as one group given those before it.

Terms with few clusters come first, then the parameters, then the other terms. Each group has the
later ones integrated out, so a ridge such as that between the intercept and the mean of a factor's
effects shows as a direction in which the data say nothing. A term with few clusters is rotated to
such directions, which leaves its prior as it is, and each is then whitened by itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from pmglmm.fitting.optimisation.newton import factor_hessian
from pmglmm.sampling.target import narrowed

# A rotation costs the square of its clusters. With more, an `sd` is known too well for a funnel.
MOST_ROTATED = 200
MOST_DENSE = 1500  # effects, above which conjugate gradients solve sooner


class Group(NamedTuple):
    """A term's effects, among all the variables."""

    places: np.ndarray  # (n_clusters, n_effects)
    factor: np.ndarray  # Λ where the approximation was made


class Stage(NamedTuple):
    """`offset + slope @ before` is the parameters' mean, or the score of a term's effects.

    `before` has the first values of all the stages, in their order.
    """

    places: np.ndarray  # among all the variables
    offset: np.ndarray
    slope: np.ndarray
    matrix: np.ndarray  # a root of the parameters' covariance, or each cluster's information
    term: int | None = None
    rotation: np.ndarray | None = None  # of the clusters


class Quadratic(NamedTuple):
    """The log-density about `center`, with the priors of the effects left out."""

    center: np.ndarray
    gradient: np.ndarray
    information: sparse.csr_array

    def part(self, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        return self.information[rows][:, columns]


def _regression(own: sparse.csr_array, cross: np.ndarray, groups: Sequence[Group]) -> np.ndarray:
    """How the mean of some terms' effects moves with the variables before them."""
    blocks = [sparse.kron(sparse.eye_array(len(group.places)), group.factor) for group in groups]
    factor = sparse.block_diag(blocks, format="csr")
    precision = sparse.eye_array(factor.shape[0]) + factor.T @ own @ factor
    columns = factor.T @ cross
    if len(columns) <= MOST_DENSE:
        return -factor @ np.linalg.solve(precision.toarray(), columns)
    jacobi = sparse.diags_array(1 / np.abs(precision.diagonal()))
    solved = [cg(precision, one, rtol=1e-8, maxiter=1000, M=jacobi)[0] for one in columns.T]
    return -factor @ np.reshape(solved, columns.shape[::-1]).T


def _without_negative(blocks: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Information must be positive for H to be so at every Λ."""
    sd = np.linalg.norm(factor, axis=1)
    units = np.outer(*[np.where(sd > 0, sd, 1.0)] * 2)
    values, axes = np.linalg.eigh(blocks * units)
    return (axes * np.maximum(values, 0.0)[:, None]) @ axes.mT / units


def _rotated(own: np.ndarray, group: Group) -> tuple[np.ndarray, np.ndarray]:
    """The rotation of the clusters that best separates them, and then each one's information."""
    n, q = group.places.shape
    pairs = own.reshape(n, q, n, q)
    standard = group.factor.T @ np.einsum("cacb->ab", pairs) @ group.factor
    weights = group.factor @ np.linalg.inv(standard / n + np.eye(q)) @ group.factor.T
    rotation = np.linalg.eigh(np.einsum("cadb,ab->cd", pairs, weights))[1]
    blocks = np.einsum("ck,cadb,dk->kab", rotation, pairs, rotation, optimize=True)
    return rotation, _without_negative(blocks, group.factor)


def _term_stage(
    term: int,
    group: Group,
    about: Quadratic,
    before: np.ndarray,
    d_mean: np.ndarray,
    d_gradient: np.ndarray,
    rotation: np.ndarray | None,
    information: np.ndarray,
) -> Stage:
    """The score is the gradient plus the information times the effects, both at their mean."""
    places = group.places.ravel()
    mean = np.column_stack([about.center[places], d_mean]).reshape(*group.places.shape, -1)
    gradient = np.column_stack([about.gradient[places], d_gradient]).reshape(mean.shape)
    if rotation is not None:
        mean, gradient = (np.tensordot(rotation.T, one, 1) for one in (mean, gradient))
    score = (gradient + information @ mean).reshape(len(places), -1)
    slope = np.ascontiguousarray(score[:, 1:])
    offset = score[:, 0] - slope @ about.center[before]
    return Stage(places, offset, slope, information, term, rotation)


def _large_stages(
    about: Quadratic, groups: dict[int, Group], before: np.ndarray
) -> tuple[list[Stage], np.ndarray]:
    """Terms whose clusters are taken as independent, and the information that they take away."""
    if not groups:
        return [], np.zeros((len(before),) * 2)
    places = np.concatenate([group.places.ravel() for group in groups.values()])
    own, cross = about.part(places, places), about.part(places, before).toarray()
    d_mean = _regression(own, cross, list(groups.values()))
    d_gradient, stages = -cross - own @ d_mean, []
    for term, group in groups.items():
        cells = np.broadcast_arrays(group.places[:, :, None], group.places[:, None])
        blocks = about.information[cells[0].ravel(), cells[1].ravel()].reshape(cells[0].shape)
        rows, blocks = np.isin(places, group.places), _without_negative(blocks, group.factor)
        stages.append(
            _term_stage(term, group, about, before, d_mean[rows], d_gradient[rows], None, blocks)
        )
    return stages, -cross.T @ d_mean


def find_stages(about: Quadratic, parameters: np.ndarray, groups: Sequence[Group]) -> list[Stage]:
    """`parameters` has the places of all but those of the groups' own scales."""
    ranked = sorted(range(len(groups)), key=lambda i: len(groups[i].places))
    small = [i for i in ranked if len(groups[i].places) <= MOST_ROTATED]
    before = np.concatenate([*(groups[i].places.ravel() for i in small), parameters])
    stages, taken = _large_stages(about, {i: groups[i] for i in ranked[len(small) :]}, before)
    left = about.part(before, before).toarray() - taken

    n = len(before) - len(parameters)
    root, before = narrowed(factor_hessian(-left[n:, n:]).root), before[:n]
    slope = -root @ (root.T @ left[n:, :n])
    offset = about.center[parameters] - slope @ about.center[before]
    stages.insert(0, Stage(parameters, offset, slope, root))
    left = left[:n, :n] + left[:n, n:] @ slope

    for i in reversed(small):
        n -= groups[i].places.size
        own, cross, before = left[n:, n:], left[n:, :n], before[:n]
        d_mean = _regression(sparse.csr_array(own), cross, [groups[i]])
        moves = (d_mean, -cross - own @ d_mean)
        stages.insert(
            0, _term_stage(i, groups[i], about, before, *moves, *_rotated(own, groups[i]))
        )
        left = left[:n, :n] + cross.T @ d_mean
    return stages
