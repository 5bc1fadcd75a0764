"""Problems whose rows have q predictors, each with a cluster intercept of its own.

`x` and `z` then have a middle axis of q. So `x @ coef` is still `eta`, now (n_rows, q) as the
offset is, and a row is still one observation, with one response, weight and cluster.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pmglmm.core.basis import Basis
from pmglmm.core.problem import ClusterTerm, Problem


@dataclass(frozen=True)
class BlockBasis(Basis):
    """For a design in which each predictor has the same columns, and coefficients of its own."""

    block: Basis = field(kw_only=True)  # of those columns

    @classmethod
    def of(cls, block: Basis, q: int) -> "BlockBasis":
        transform = np.kron(np.eye(q), block.to_coef)
        return cls(np.zeros(len(transform)), transform, None, block=block)


def is_stacked(term: ClusterTerm) -> bool:
    return term.stacked


def n_blocks(problem: Problem) -> int:
    """The predictors that have coefficients: all of them, or only the first."""
    return problem.n_stacked if isinstance(problem.basis, BlockBasis) else 1


def first_basis(problem: Problem) -> Basis:
    """That of the first predictor's columns."""
    return problem.basis.block if isinstance(problem.basis, BlockBasis) else problem.basis


def first_means(problem: Problem) -> np.ndarray:
    """Those of the first predictor's columns."""
    return np.atleast_2d(problem.x_means)[0, : len(first_basis(problem).center)]


def first_block(problem: Problem) -> Problem:
    """With the design of the first predictor alone. An ordinary problem stays as it is."""
    if problem.x.ndim == 2:
        return problem
    basis = first_basis(problem)
    p, offset = len(basis.center), None if problem.offset is None else problem.offset[:, 0]
    x, names = problem.x[:, 0, :p], problem.coef_names[:p]
    return replace(problem, x=x, coef_names=names, basis=basis, offset=offset)


def stack_columns(x: np.ndarray, q: int, blocks: int) -> np.ndarray:
    """The block design, in which each predictor's coefficients follow those of the one before."""
    stacked = np.eye(q, blocks)[:, :, None] * x[:, None, None, :]
    return stacked.reshape(len(x), q, blocks * x.shape[1])


def stacked_eta(x: np.ndarray, coef: np.ndarray, offset: np.ndarray | None, q: int) -> np.ndarray:
    """From the columns and the offset of `first_block`, which spares the products with zeros."""
    eta, p = np.zeros((len(x), q)), x.shape[1]
    if p:
        eta[:, : len(coef) // p] = x @ coef.reshape(-1, p).T
    if offset is not None:
        eta[:, 0] += offset
    return eta


def stack_offset(offset: np.ndarray | None, q: int) -> np.ndarray | None:
    return None if offset is None else np.outer(offset, np.eye(q)[0])


def stack_term(term: ClusterTerm, names: tuple[str, ...], structure: str) -> ClusterTerm:
    """The same clusters, with an intercept for each predictor."""
    q = len(names)
    z = np.broadcast_to(np.eye(q), (len(term.codes), q, q))
    structure = "us" if q == 1 else structure
    return replace(term, z=z, names=names, structure=structure, predictors=tuple(range(q)))
