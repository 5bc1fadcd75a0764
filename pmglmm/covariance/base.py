"""What every covariance structure provides."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

GROUPS = ("sd", "loading", "corr")
COMPLEX_STEP = 1e-100  # f(x + ih) has the imaginary part h f'(x), with no difference to round


class EffectRow(NamedTuple):
    """One line of a summary."""

    name: str
    sd: float
    se: float
    others: str  # the correlations or loadings that belong beside it


@dataclass(frozen=True)
class Covariance:
    """The covariance of one cluster's effects, as users read it and as kernels take it.

    Users read its *values*, in the order of `GROUPS`. Kernels take its `scale`: the entries at
    `cells` of a factor Λ of the covariance, and after those the correlation of a series.

    Maximum likelihood climbs in coordinates in which each boundary is an ordinary point. They are
    the entries of Λ if the structure is `linear`, and it then has `from_factor`. Any other has
    `fold` and `unfold`.
    """

    factor: str
    names: tuple[str, ...]  # of the effects
    mixing: str = "normal"

    structure: ClassVar[str]  # its name in a formula
    linear: ClassVar[bool] = False  # whether any numbers at `cells` make a factor of this structure
    serial: ClassVar[bool] = False  # whether a cluster has an effect at each of its own times
    least_effects: ClassVar[int] = 1
    most_effects: ClassVar[int] = 60  # which take about as many cells as a design may have columns

    @classmethod
    def of(cls, term: Any) -> "Covariance":
        return term.covariance

    @property
    def options(self) -> dict[str, Any]:
        """The fields that a structure adds."""
        return {
            one.name: getattr(self, one.name) for one in fields(self)[len(fields(Covariance)) :]
        }

    # The values

    @property
    def stem(self) -> str:
        """The effects' names without their levels."""
        return "+".join(dict.fromkeys(re.sub(r"\[[^]]*\]", "", name) for name in self.names))

    def value_names(self) -> dict[str, list[str]]:
        """By group; one that has no value may be left out."""
        return {"sd": list(self.names)}

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        names = self.value_names()
        return {key: [f"{name}|{self.factor}" for name in names.get(key, ())] for key in GROUPS}

    @cached_property
    def size(self) -> int:
        return sum(map(len, self.labels.values()))

    @cached_property
    def n_sizes(self) -> int:
        """How many of the first values grow with the effects: all but the correlations."""
        return self.size - len(self.labels["corr"])

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of effects that have a correlation of their own."""
        return []

    @property
    def corr_range(self) -> tuple[float, float]:
        return -1.0, 1.0

    @property
    def bounds(self) -> np.ndarray:
        """Each value's lower and upper bound, as two rows."""
        n = self.n_sizes
        return np.transpose([(0.0, np.inf)] * n + [self.corr_range] * (self.size - n))

    def units(self, effect_units: np.ndarray) -> np.ndarray:
        """The unit of each of the first `n_sizes` values, given that of each effect."""
        return effect_units

    def start(self, effect_units: np.ndarray) -> np.ndarray:
        """Plain values that give the effects about these sds."""
        return np.append(self.units(effect_units), np.zeros(self.size - self.n_sizes))

    def undefined(self, zero: np.ndarray) -> np.ndarray:
        """A mask of the correlations that mean nothing where the sds in the mask `zero` vanish."""
        return np.full(self.size - self.n_sizes, zero.all())

    # The scale

    @cached_property
    def cells(self) -> tuple[np.ndarray, ...]:
        """The rows and the columns of Λ that `scale` holds."""
        return np.tril_indices(len(self.names))

    @property
    def rank(self) -> int:
        """The columns of Λ that have cells."""
        return len(self.names)

    @property
    def n_scale(self) -> int:
        return len(self.cells[0]) + self.serial

    def entries(self, values: Any) -> Any:
        """The scale, along the last axis of real or complex numbers, or of a tensor."""
        return values

    def scale(self, values: np.ndarray) -> np.ndarray:
        """Holds on a boundary too, and where a correlation is undefined."""
        return self.entries(np.clip(np.nan_to_num(values), *self.bounds))

    def cholesky(self, scale: np.ndarray) -> np.ndarray:
        """Λ, which is square."""
        factor = np.zeros((len(self.names), len(self.names)))
        factor[self.cells] = scale[: len(self.cells[0])]
        return factor

    def matrix(self, values: np.ndarray) -> np.ndarray:
        factor = self.cholesky(self.scale(values))
        return factor @ factor.T

    # The coordinates of maximum likelihood

    def from_factor(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and their Jacobian, for a Λ whose diagonal is not negative."""
        return scale, np.eye(len(scale))

    def fold(self, free: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the scale, for real or complex coordinates along the last axis."""
        raise NotImplementedError

    def unfold(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    # A summary

    def describe(self, values: np.ndarray, covariance: np.ndarray) -> Iterator[EffectRow]:
        """`covariance` is that of the estimates."""
        for j, name in enumerate(self.value_names()["sd"]):
            others = self.describe_corr(j, values[self.n_sizes :]).replace("nan", "  -")
            yield EffectRow(name, values[j], np.sqrt(covariance[j, j]), others)

    def describe_corr(self, j: int, corr: np.ndarray) -> str:
        """What stands beside sd number j."""
        return f"{corr[0]:5.2f} ({self.structure})" if len(corr) and not j else ""


def magnitude(x: np.ndarray) -> np.ndarray:
    """The absolute value, in a form that a complex step can differentiate."""
    return x * np.copysign(1.0, x.real)
