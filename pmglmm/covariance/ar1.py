"""A first-order autoregression: effects that lie d steps apart have the correlation corr ** d."""

from dataclasses import dataclass, field

import numpy as np

from pmglmm.covariance.base import Covariance, magnitude

# At a correlation of 1 a series has no precision matrix, and near it one loses this many digits.
MOST_CORR = 1 - 1e-6


@dataclass(frozen=True)
class Autoregressive(Covariance):
    """Its one name stands for the effect at every time, and its scale is `sd` and `corr`."""

    # Between typical neighbours. It sets where searches start, and is no part of the model.
    gap: float = field(default=1.0, compare=False)

    structure = "ar1"
    serial = True

    def value_names(self) -> dict[str, list[str]]:
        return {group: [f"{self.structure}({self.names[0]})"] for group in ("sd", "corr")}

    @property
    def corr_range(self) -> tuple[float, float]:
        return -MOST_CORR, MOST_CORR

    def start(self, effect_units: np.ndarray) -> np.ndarray:
        """At a correlation of 0, a series passes for each row's own noise."""
        return self._per_step(np.append(effect_units, 0.5))

    def other_starts(self, effect_units: np.ndarray) -> list[np.ndarray]:
        return list(map(self._per_step, super().other_starts(effect_units)))

    def arbitrary(self, rng: np.random.Generator) -> np.ndarray:
        return self._per_step(super().arbitrary(rng))

    def _per_step(self, values: np.ndarray) -> np.ndarray:
        """From values whose correlation is that across `gap`."""
        sd, corr = values
        return np.array([sd, np.copysign(abs(corr) ** (1 / self.gap), corr)])

    def describe_corr(self, j: int, corr: np.ndarray) -> str:
        return f"{corr[0]:5.2f}"

    def lagged(self, corr: float, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The correlation at each distance in time, and its derivative in `corr`."""
        return corr**distance, distance * corr ** np.maximum(distance - 1, 0)

    def _corr(self, free: np.ndarray) -> np.ndarray:
        return MOST_CORR * np.sin(free)

    def _free(self, corr: float) -> float:
        return np.arcsin(corr / MOST_CORR)

    def fold(self, free: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.concatenate([units * magnitude(free[..., :1]), self._corr(free[..., 1:])], -1)
        return values, values

    def unfold(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        sd, corr = self.scale(values)
        return np.array([sd / units[0], self._free(corr)])
