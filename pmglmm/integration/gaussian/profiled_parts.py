"""The profiled Gaussian likelihood of a problem in memory, or of one in partitions."""

from typing import Any

import numpy as np

from pmglmm.core.problem import Problem, is_linked
from pmglmm.integration.gaussian.profiled import (
    LeastSquares,
    ProfiledGaussian,
    ProfiledSums,
    normal_equations,
)
from pmglmm.integration.laplace.structure import EffectStructure
from pmglmm.integration.partitions.problem import Outline, Part, added


def _regression(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    response = problem.response
    weights = np.ones(problem.n_rows) if response.weights is None else response.weights
    y = response.y if problem.offset is None else response.y - problem.offset
    return problem.basis.apply(problem.x), y, weights


def profiled_gaussian(problem: Problem, reml: bool, start: Any = None) -> ProfiledGaussian:
    if isinstance(problem, Outline):
        return _Summed(problem, reml)
    if not problem.terms:
        return LeastSquares(*_regression(problem), reml=reml)
    if is_linked(problem.terms):
        from pmglmm.integration.linked.profiled import LinkedGaussian
        from pmglmm.integration.linked.structure import LinkedStructure

        return LinkedGaussian(LinkedStructure(problem.terms), *_regression(problem), reml=reml)
    structure = EffectStructure(problem.terms)
    return ProfiledGaussian(structure, *_regression(problem), reml=reml, start=start)


def _normal_equations(part: Part) -> tuple[np.ndarray, np.ndarray]:
    return normal_equations(*_regression(part.problem))


def _own(part: Part, start: np.ndarray) -> ProfiledGaussian:
    return part.keep("profiled", lambda: profiled_gaussian(part.problem, False, start))


def _squares(part: Part, start: np.ndarray) -> tuple[float, float]:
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
