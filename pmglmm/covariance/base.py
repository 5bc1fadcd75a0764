"""What every covariance structure provides."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

GROUPS = ("sd", "loading", "corr")
COMPLEX_STEP = 1e-100  # f(x + ih) has the imaginary part h f'(x), with no difference to round
SMALL, NEAR_ENDS = 0.1, (0.01, 0.99)  # shares of a unit, and of the range of a correlation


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
    entrywise: ClassVar[bool] = False  # whether the covariance is free at each of `cells`
    most_effects: ClassVar[int] = 60  # which take about as many cells as a design may have columns

    def fault(self) -> str | None:
        """Why the structure cannot have these effects, to follow its name."""
        return None

    @property
    def options(self) -> dict[str, Any]:
        """The fields that a structure adds."""
        added = fields(self)[len(fields(Covariance)) :]
        return {one.name: getattr(self, one.name) for one in added if one.compare}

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

    @property
    def effect_labels(self) -> list[str]:
        return (
            self.labels["sd"] if self.serial else [f"{name}|{self.factor}" for name in self.names]
        )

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

    def other_starts(self, effect_units: np.ndarray) -> list[np.ndarray]:
        """From which a higher peak may be found.

        Small effects may gain at one end of a shared correlation's range and vanish elsewhere.
        """
        if self.linear:
            return []
        sizes, (lower, upper) = SMALL * self.units(effect_units), self.corr_range
        return [np.append(sizes, lower + share * (upper - lower)) for share in NEAR_ENDS]

    def undefined(self, zero: np.ndarray) -> np.ndarray:
        """A mask of the correlations that mean nothing where the sds in the mask `zero` vanish."""
        return np.full(self.size - self.n_sizes, zero.all())

    # The scale

    @cached_property
    def cells(self) -> tuple[np.ndarray, ...]:
        """The rows and the columns of Λ that `scale` holds."""
        return tuple(
            np.array([(i, j) for i in range(len(self.names)) for j in range(i + 1)]).T.copy()
        )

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

    def directions(self, values: np.ndarray) -> np.ndarray:
        """Matrices that span the ways in which `matrix` can change, one for each value."""
        (row, column), n = self.cells, len(self.names)
        change = np.zeros((self.size, n, n))
        if self.entrywise:
            change[range(self.size), row, column] = change[range(self.size), column, row] = 1.0
            return change
        moved = self.entries(np.nan_to_num(values) + 1j * COMPLEX_STEP * np.eye(self.size))
        change[:, row, column] = moved.imag[:, : len(row)] / COMPLEX_STEP
        change = change @ self.cholesky(self.scale(values)).T
        return change + change.swapaxes(1, 2)

    def arbitrary(self, rng: np.random.Generator) -> np.ndarray:
        """Values in general position, for effects whose unit is one."""
        sizes = rng.uniform(0.5, 1.0, self.n_sizes)
        sizes *= np.where(self.bounds[0, : self.n_sizes] < 0, rng.choice([-1, 1], self.n_sizes), 1)
        n_corr = self.size - self.n_sizes
        return np.append(sizes, rng.uniform(0.4, 0.7, n_corr) / np.sqrt(max(n_corr, 1)))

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
