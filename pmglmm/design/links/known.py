"""A labelled matrix of covariances between clusters: its checks, and its match to the data."""

import contextlib
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.links import with_members
from pmglmm.core.problem import ClusterTerm
from pmglmm.covariance.between.known import NUGGET, KnownCovariance
from pmglmm.design.frames.text import listed

MOST_LABELS = 10_000  # of a matrix: 0.8 GB, of which its check takes copies
MOST_FITTED = 5_000  # of those in the data, for which each evaluation inverts a dense matrix
ASYMMETRY = 1e-8  # a share of the largest entry that is rounding error
WHOLE = re.compile(r"0*(\d+)(?:\.0+)?")


def _as_text(label: Any) -> str:
    """A whole number in one spelling, whether it came as 7, 7.0 or "007"."""
    return found[1] if (found := WHOLE.fullmatch(str(label))) else str(label)


def _positions(labels: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Also by their text, since a CSV file's header has no numbers."""
    found = labels.astype(object).get_indexer(wanted.astype(object))
    for spell in (str, _as_text):
        text, own = labels.map(spell), wanted.map(spell)
        if text.is_unique and own.is_unique:
            found = np.where(found < 0, text.get_indexer(own), found)
    return found


def _square(frame: Any, argument: str) -> np.ndarray:
    """The numbers, with the columns in the order of the rows."""
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            f"{argument} is a {type(frame).__name__}, whose rows cannot be matched to clusters. "
            "Give pd.DataFrame(matrix, index=labels, columns=labels)."
        )
    if max(frame.shape) > MOST_LABELS:
        raise ValueError(
            f"{argument} has {max(frame.shape):,} labels, and the limit is {MOST_LABELS:,}. Leave "
            "out those that are neither in the data nor to be predicted."
        )
    for labels in (frame.index, frame.columns):
        if not labels.is_unique:
            twice = listed(labels[labels.duplicated()].unique())
            raise ValueError(f"{argument} has the label {twice} twice. Give each cluster once.")
    columns = _positions(frame.columns, frame.index)
    if frame.shape[0] != frame.shape[1] or (columns < 0).any() or frame.empty:
        raise ValueError(
            f"{argument} must be square, with the same labels on rows and columns, but has "
            f"{len(frame):,} rows ({listed(frame.index, 3)}) and {frame.shape[1]:,} columns "
            f"({listed(frame.columns, 3)}). From a CSV file, read it with index_col=0."
        )
    with contextlib.suppress(TypeError, ValueError):
        if np.isfinite(matrix := frame.to_numpy(float)[:, columns]).all():
            return matrix
    raise ValueError(f"{argument} has missing, infinite or non-numeric entries. Correct them.")


def _checked(frame: Any, argument: str) -> np.ndarray:
    matrix = _square(frame, argument)
    i, j = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
    if abs(matrix[i, j] - matrix[j, i]) > ASYMMETRY * np.abs(matrix).max():
        raise ValueError(
            f'{argument} is not symmetric: it has {matrix[i, j]:.9g} for "{frame.index[i]}" with '
            f'"{frame.index[j]}", but {matrix[j, i]:.9g} the other way round. Give both triangles '
            "of the covariance matrix itself."
        )
    matrix = (matrix + matrix.T) / 2
    try:
        np.linalg.cholesky(matrix + NUGGET / 4 * matrix.diagonal().mean() * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{argument} is not positive semi-definite, or is zero: its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Give covariances, not distances. If rounding is "
            "the cause, add that much to the diagonal."
        ) from None
    return matrix


@dataclass(frozen=True, eq=False)
class KnownMatrix:
    """The whole of the user's matrix, with the fitted clusters first."""

    argument: str  # that gave it
    labels: pd.Index
    matrix: np.ndarray

    @classmethod
    def read(cls, frame: Any, argument: str, fitted: pd.Index) -> "KnownMatrix":
        given = cls(argument, getattr(frame, "index", None), _checked(frame, argument))
        first = given.find(fitted)
        rest = np.delete(np.arange(len(frame)), first)
        others = given.labels[rest]
        if fitted.dtype.kind in "iuf":
            with contextlib.suppress(TypeError, ValueError):
                others = pd.Index(pd.to_numeric(others))
        elif fitted.inferred_type == "string":
            others = others.map(str)
        labels, order = fitted.append(others) if len(rest) else fitted, np.append(first, rest)
        return cls(argument, labels, given.matrix[np.ix_(order, order)])

    def find(self, labels: pd.Index) -> np.ndarray:
        if len(labels) > MOST_FITTED:
            raise ValueError(
                f"{self.argument} would link {len(labels):,} clusters of the data, and the limit "
                f"is {MOST_FITTED:,}. Fit a part of the data."
            )
        if (lacking := (found := _positions(self.labels, labels)) < 0).any():
            raise ValueError(
                f"{self.argument} lacks the label of {lacking.sum():,} of {len(labels):,} clusters "
                f"in the data: {listed(labels[lacking])}. Its own labels are "
                f"{listed(self.labels, 3)}. Add them to the matrix, or leave their rows out."
            )
        return found

    def link(self, term: ClusterTerm, positions: np.ndarray | None = None) -> ClusterTerm:
        """The term, whose clusters are at these positions, or wherever their labels are."""
        positions = self.find(term.labels) if positions is None else positions
        matrix = self.matrix[np.ix_(positions, positions)]
        if not matrix.any():
            raise ValueError(f"{self.argument} is zero for all clusters in the data. Check it.")
        return replace(term, z=term.columns, dependence=KnownCovariance(matrix))

    def extend(self, term: ClusterTerm, fitted: ClusterTerm) -> ClusterTerm:
        """For new rows with codes in all the labels: the fitted clusters, and then their others."""
        codes, n = np.array([part.codes for part in term.parts]).T, fitted.n_clusters
        positions = np.append(np.arange(n), np.unique(codes[codes >= n]))
        codes = np.where(codes < 0, -1, np.searchsorted(positions, codes))
        term = replace(term, codes=codes[:, 0], labels=self.labels[positions], z=term.columns)
        if term.members is not None:
            term = with_members(term, codes, term.members.weights)
        if len(positions) == n:
            return replace(term, dependence=fitted.dependence)
        return self.link(term, positions)
