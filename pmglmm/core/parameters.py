"""The map between a flat vector and named parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.covariance import Covariance, base

GROUPS = ("coef", *base.GROUPS, "aux")
BOUNDS = {
    "positive": (0.0, np.inf),
    "unit": (0.0, 1.0),
    "one_to_two": (1.0, 2.0),
}


@dataclass(frozen=True)
class Aux:
    """One of a family's own parameters, or a vector of them."""

    name: str
    support: Literal["real", "positive", "unit", "one_to_two", "correlation", "ordered"]
    size: int | None = None  # None for a scalar
    names: tuple[str, ...] = ()  # of a vector's values, unless they are numbered
    structure: Covariance | None = None  # of the residuals, if these are its correlations

    @property
    def bounds(self) -> tuple[float, float]:
        if self.structure is not None:
            return self.structure.corr_range
        return BOUNDS.get(self.support, (-np.inf, np.inf))

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.size is None else [f"{self.name}[{i}]" for i in self.index]

    @property
    def index(self) -> list[str] | list[int]:
        return list(self.names) or list(range(self.size or 0))


@dataclass(frozen=True)
class Parameters:
    """The names of a model's values, whose flat order is that of `GROUPS`."""

    coef_names: tuple[str, ...]
    covariances: tuple[Covariance, ...]
    aux: tuple[Aux, ...]

    @classmethod
    def of(cls, problem: Problem, aux: tuple[Aux, ...]) -> "Parameters":
        return _shared(problem.coef_names, tuple(term.covariance for term in problem.terms), aux)

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        return {
            "coef": list(self.coef_names),
            **{
                group: [label for term in self.covariances for label in term.labels[group]]
                for group in base.GROUPS
            },
            "aux": [label for parameter in self.aux for label in parameter.labels],
        }

    @cached_property
    def full_labels(self) -> list[str]:
        """One per value, as ArviZ prints them: `coef[age]`, `sd[Intercept|id]`, `sigma`."""
        grouped = [f"{group}[{label}]" for group in GROUPS[:-1] for label in self.labels[group]]
        return grouped + self.labels["aux"]

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([len(self.labels[group]) for group in GROUPS]).tolist()
        return dict(zip(GROUPS, map(slice, [0, *ends], ends), strict=False))

    @property
    def size(self) -> int:
        return self.slices["aux"].stop

    @property
    def of_effects(self) -> range:
        """The places of the values of all the covariances."""
        return range(self.slices["coef"].stop, self.slices["aux"].start)

    @cached_property
    def _term_places(self) -> list[np.ndarray]:
        owners = [
            i for g in base.GROUPS for i, t in enumerate(self.covariances) for _ in t.labels[g]
        ]
        first = self.of_effects.start
        return [first + np.flatnonzero(np.equal(owners, i)) for i in range(len(self.covariances))]

    def term_places(self) -> Iterator[tuple[Covariance, np.ndarray]]:
        """Each term, with the places of its values in the flat order."""
        return zip(self.covariances, self._term_places, strict=True)

    @cached_property
    def bounds(self) -> np.ndarray:
        """Each value's lower and upper bound, as two rows that cannot be written."""
        bounds = np.tile([[-np.inf], [np.inf]], self.size)
        for term, places in self.term_places():
            bounds[:, places] = term.bounds
        supports = [a.bounds for a in self.aux for _ in a.labels]
        bounds[:, self.slices["aux"]] = np.reshape(supports, (-1, 2)).T
        bounds.flags.writeable = False
        return bounds

    def scales(self, values: np.ndarray) -> list[np.ndarray]:
        """Each term's `scale`, for a flat vector of values."""
        return [term.scale(values[places]) for term, places in self.term_places()]

    def scale(self, values: np.ndarray) -> np.ndarray:
        """The kernels' `scale`."""
        return np.concatenate([np.empty(0), *self.scales(values)])

    def choleskys(self, values: np.ndarray) -> list[np.ndarray]:
        """Each term's factor of the covariance of its effects."""
        return [term.cholesky(term.scale(values[places])) for term, places in self.term_places()]


_shared = lru_cache(64)(Parameters)  # so that refits need not work out the same places again
