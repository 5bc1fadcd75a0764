"""A problem whose rows lie in partitions of whole clusters, and its likelihood as their sum."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, NoReturn, Protocol, TypeVar

import numpy as np
import pandas as pd

from pmglmm.core.linear_predictor import LinearPredictor
from pmglmm.core.problem import ClusterTerm, Problem, Response
from pmglmm.families import Family
from pmglmm.integration.base import NOTHING, Evaluation, Integrator, Likelihood
from pmglmm.integration.choice import NodeChoice, build_integrator, build_likelihood, check_nodes
from pmglmm.integration.partitions.moments import Moments

T = TypeVar("T")


def refuse_without_rows(what: str = "This", remedy: str = "") -> NoReturn:
    raise ValueError(
        f"{what} needs the rows in one process, but the model was made from a Dask frame, whose "
        f"rows stay in their partitions. {remedy}{' Or make' if remedy else 'Make'} the model "
        "from data.compute(), or from as many whole clusters as fit in memory."
    )


class Absent:
    """In the place of something that has a value per row. Any use of it says why it cannot be."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # pickle and NumPy probe for these
            raise AttributeError(name)
        refuse_without_rows()

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        refuse_without_rows()

    __len__ = __iter__ = __getitem__ = __array__ = _refuse


ABSENT: Any = Absent()


class Part:
    """One partition's problem, and what was last prepared from it.

    A worker may be lost at any time, so whoever asks for prepared work says how to make it again.
    """

    def __init__(self, problem: Problem, family: Family, labels: Any = None) -> None:
        self.problem, self.family, self.labels = problem, family, labels
        self.lock = threading.Lock()  # some likelihoods serve one thread at a time
        self._kept: tuple[Hashable, Any] | None = None

    def keep(self, key: Hashable, make: Callable[[], T]) -> T:
        """Only the latest is kept, since each is about as large as the design."""
        if self._kept is None or self._kept[0] != key:
            self._kept = None
            self._kept = (key, make())
        return self._kept[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Part, (self.problem, self.family, self.labels)

    def __sizeof__(self) -> int:
        """With its layout for the kernels, so that a scheduler knows the cost of moving it."""
        designs = {id(one.x): one.x.nbytes for one in self.problem.predictors}
        return 2 * (sum(designs.values()) + 4 * self.problem.response.y.nbytes)


class Parts(Protocol):
    def map(self, function: Callable[..., T], *args: Any) -> list[T]:
        """`function(part, *args)` for each part, in their fixed order."""


@dataclass(frozen=True)
class OnePart:
    """A problem in memory, for code that is written for partitions."""

    part: Part

    def map(self, function: Callable[..., T], *args: Any) -> list[T]:
        return [function(self.part, *args)]


@dataclass(frozen=True, eq=False)
class OutlineResponse(Response):
    total_weight: float = 0.0
    spread: float = 0.0
    center: float = 0.0
    cluster_weight_range: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class OutlineTerm(ClusterTerm):
    n_clusters: int = 0
    largest: int = 0
    z_products: Any = None


@dataclass(frozen=True, eq=False)
class OutlinePredictor(LinearPredictor):
    x_means: Any = None


@dataclass(frozen=True, eq=False)
class Outline(Problem):
    """A problem's names, basis, sizes and moments. Whatever has a value per row is `ABSENT`.

    The fields that it and its parts add are properties of a problem in memory. So an
    estimator that reads only these and a likelihood serves both, and any other is refused.
    """

    n_rows: int = 0

    parts: Parts = field(kw_only=True)
    family_start: tuple[Any, np.ndarray] = field(kw_only=True)

    def start(self, family: Any) -> tuple[Any, np.ndarray]:
        return self.family_start


def _without_rows(kind: Callable[..., T], whole: Any, *by_row: str, **more: Any) -> T:
    """The fields of a `kind` of outline, read from `whole`. What is None stays so."""
    known = {one.name: getattr(whole, one.name) for one in fields(kind) if one.name not in more}  # type: ignore[arg-type]
    return kind(**known | {name: ABSENT for name in by_row if known[name] is not None} | more)


def _outline_of_part(part: Part) -> tuple[Outline, Moments]:
    problem, response = part.problem, part.problem.response
    columns = dict.fromkeys(response.columns, ABSENT)
    outline = _without_rows(
        Outline,
        problem,
        predictors=tuple(
            _without_rows(OutlinePredictor, p, "x", "offset") for p in problem.predictors
        ),
        response=_without_rows(
            OutlineResponse, response, "y", "weights", "cluster_weights", columns=columns
        ),
        terms=tuple(_without_rows(OutlineTerm, t, "codes", "labels", "z") for t in problem.terms),
        parts=ABSENT,
        family_start=ABSENT,
    )
    return outline, Moments.of(response.y[:, None], response.weights)


def outline_of(parts: Parts, family_start: tuple[Any, np.ndarray]) -> Outline:
    """That of all the parts together, in one round trip."""
    outlines, responses = zip(*parts.map(_outline_of_part), strict=True)
    sizes, y = [one.n_rows for one in outlines], Moments.pooled(responses)
    terms = tuple(
        replace(
            alike[0],
            n_clusters=sum(term.n_clusters for term in alike),
            largest=max(term.largest for term in alike),
            z_products=np.average([term.z_products for term in alike], axis=0, weights=sizes),
        )
        for alike in zip(*(one.terms for one in outlines), strict=True)
    )
    predictors = tuple(
        replace(alike[0], x_means=np.array(sizes) @ [one.x_means for one in alike] / sum(sizes))
        for alike in zip(*(one.predictors for one in outlines), strict=True)
    )
    spread = float(np.linalg.norm(y.root)) / math.sqrt(y.size)
    ranges = np.array([one.response.cluster_weight_range or () for one in outlines])
    response = replace(
        outlines[0].response,
        total_weight=y.size,
        spread=spread,
        center=float(y.mean[0]),
        cluster_weight_range=(float(ranges.min()), float(ranges.max())) if ranges.size else None,
    )
    return replace(
        outlines[0],
        response=response,
        terms=terms,
        n_rows=sum(sizes),
        predictors=predictors,
        parts=parts,
        family_start=family_start,
    )


def parts_of(problem: Problem, family: Family) -> Parts:
    return problem.parts if isinstance(problem, Outline) else OnePart(Part(problem, family))


def added(found: Sequence[Sequence[Any]]) -> list[Any]:
    """The sums, in order, of each of the things that every part returned."""
    return [sum(column[1:], column[0]) for column in zip(*found, strict=True)]


def add_evaluations(found: Sequence[Evaluation]) -> Evaluation:
    if len(found) == 1:
        return found[0]
    if len({one.hessian.shape for one in found}) > 1:  # a part that failed has none
        found = [one._replace(hessian=NOTHING) for one in found]
    with np.errstate(invalid="ignore", over="ignore"):
        return Evaluation(*added(found))


# Gives a part's own likelihood, and keeps it there.
Prepare = Callable[[Part], Likelihood]


def _evaluate(part: Part, prepare: Prepare, *args: Any) -> Evaluation:
    return prepare(part)(*args)


def _apply(part: Part, prepare: Prepare, function: Callable[..., T], *args: Any) -> T:
    return function(prepare(part), *args)


def _marginal(n_nodes: NodeChoice, part: Part) -> Likelihood:
    return part.keep(n_nodes, lambda: build_likelihood(part.problem, part.family, n_nodes))


def _describe(part: Part, prepare: Prepare) -> tuple[Any, ...]:
    own = prepare(part).integrator
    rule = own.description, own.refinable, own.has_coarse, own.stand_ins, own.approximate
    return *rule, len(own.labels)


class SummedIntegrator(Integrator):
    """It describes the parts' integrators, which all follow from the terms of the whole."""

    def __init__(self, problem: Problem, family: Family, parts: Parts, prepare: Prepare) -> None:
        self.response, self.terms, self.family = problem.response, problem.terms, family
        self.parts, self.prepare, self.codes = parts, prepare, ABSENT
        found = self.parts.map(_describe, prepare)
        (alike,) = {one[:-1] for one in found}
        self.description, self.refinable, self.has_coarse, self.stand_ins, self.approximate = alike
        self.labels = pd.RangeIndex(sum(one[-1] for one in found))

    def by_cluster(self, *args: Any, **kwargs: Any) -> NoReturn:
        refuse_without_rows()

    def effects(self, *args: Any) -> NoReturn:
        refuse_without_rows()

    def over(self, problem: Problem) -> "SummedLikelihood":
        return SummedLikelihood(self, problem)


class SummedLikelihood(Likelihood):
    """Each call is one round trip, in which a point goes out and sums come back."""

    integrator: SummedIntegrator

    def __call__(self, point: np.ndarray, order: int, level: int = 0) -> Evaluation:
        own = self.integrator
        return add_evaluations(own.parts.map(_evaluate, own.prepare, point, order, level))

    def summed(self, function: Callable[..., np.ndarray], *args: Any) -> np.ndarray:
        own = self.integrator
        return np.sum(own.parts.map(_apply, own.prepare, function, *args), axis=0)


def integrator_of(problem: Problem, family: Family, n_nodes: NodeChoice) -> Integrator:
    """For a problem in memory or in partitions."""
    if not isinstance(problem, Outline):
        return build_integrator(problem.response, problem.terms, family, n_nodes)
    check_nodes(n_nodes)
    return SummedIntegrator(problem, family, problem.parts, partial(_marginal, n_nodes))
