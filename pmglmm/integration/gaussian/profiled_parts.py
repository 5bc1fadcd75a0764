"""The profiled Gaussian likelihood of a problem in memory, or of one in partitions."""

from typing import Any

import numpy as np

from pmglmm.core.problem import ClusterTerm, Problem, is_linked
from pmglmm.integration.gaussian.profiled import (
    CentredRows,
    LeastSquares,
    ProfiledGaussian,
    ProfiledSums,
    normal_equations,
    regression_rows,
)
from pmglmm.integration.gaussian.sums.likelihoods import ProfiledFromSums
from pmglmm.integration.gaussian.sums.reduction import plan_reduction
from pmglmm.integration.laplace.structure import EffectStructure
from pmglmm.integration.partitions.problem import Outline, Part, added


class Profiler:
    """For problems that differ only in their response. Each result takes the last one's place."""

    def __init__(self, reml: bool) -> None:
        self._reml = reml
        self._sums: ProfiledFromSums | None = None

    def __call__(self, problem: Problem, from_rows: bool = False) -> ProfiledGaussian:
        if isinstance(problem, Outline):
            return _Summed(problem, self._reml)
        terms, rows = problem.terms, CentredRows(*regression_rows(problem))
        if self._sums is None and (reduction := plan_reduction(terms, rows)):
            self._sums = ProfiledFromSums(terms, reduction, rows, reml=self._reml)
        if self._sums is None or from_rows:
            return _from_rows(terms, rows, self._reml)
        self._sums.take(rows)
        return self._sums


def _from_rows(terms: tuple[ClusterTerm, ...], rows: CentredRows, reml: bool) -> ProfiledGaussian:
    if not terms:
        return LeastSquares(rows, reml=reml)
    if is_linked(terms):
        from pmglmm.integration.linked.profiled import LinkedGaussian
        from pmglmm.integration.linked.structure import LinkedStructure

        return LinkedGaussian(LinkedStructure(terms), rows, reml=reml)
    return ProfiledGaussian(EffectStructure(terms), rows, reml=reml)


def _normal_equations(part: Part) -> tuple[np.ndarray, np.ndarray]:
    return normal_equations(*regression_rows(part.problem))


def _own(part: Part, start: np.ndarray) -> ProfiledGaussian:
    def build() -> ProfiledGaussian:
        rows = CentredRows(*regression_rows(part.problem), start)
        return _from_rows(part.problem.terms, rows, False)

    return part.keep("profiled", build)


def _squares(part: Part, start: np.ndarray) -> tuple[float, ...]:
    return _own(part, start).squares


def _moments(part: Part, start: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    return _own(part, start).moments(scale)


def _sums(part: Part, start: np.ndarray, *args: Any) -> ProfiledSums:
    return _own(part, start).sums(*args)


class _Summed(ProfiledGaussian):
    """A call is two round trips."""

    def __init__(self, outline: Outline, reml: bool) -> None:
        self.terms = outline.terms
        self._parts, self._reml, self._known_sigma = outline.parts, reml, False
        self.n_free = outline.response.total(1.0) - reml * len(outline.coef_names)
        self._start = np.linalg.lstsq(*added(self._parts.map(_normal_equations)))[0]
        left, whole = added(self._parts.map(_squares, self._start))
        self.squares = (left, whole)

    def moments(self, scale: np.ndarray) -> np.ndarray | None:
        found: list[Any] = self._parts.map(_moments, self._start, scale)
        return None if any(one is None for one in found) else np.sum(found, axis=0)

    def sums(self, scale: np.ndarray, mix: np.ndarray, order: int) -> ProfiledSums:
        return ProfiledSums(*added(self._parts.map(_sums, self._start, scale, mix, order)))
