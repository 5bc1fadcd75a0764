"""The Ornstein-Uhlenbeck process: an autoregression in continuous time."""

from dataclasses import dataclass

import numpy as np

from pmglmm.covariance.ar1 import MOST_CORR, Autoregressive

LEAST_CORR = 1e-100  # above 0; it leaves a correlation across a gap of a hundredth of the lag


@dataclass(frozen=True)
class OrnsteinUhlenbeck(Autoregressive):
    """`corr` is the correlation of effects that lie `lag` apart."""

    lag: float = 1.0

    structure = "ou"

    @staticmethod
    def choose_lag(gaps: np.ndarray) -> float:
        """The power of ten nearest to the median gap, so that no unit of time loses digits."""
        return float(10.0 ** np.round(np.log10(np.median(gaps))))

    def value_names(self) -> dict[str, list[str]]:
        lag = f",lag={self.lag:g}" * (self.lag != 1)
        return super().value_names() | {"corr": [f"ou({self.names[0]}{lag})"]}

    @property
    def corr_range(self) -> tuple[float, float]:
        return 0.0, MOST_CORR

    def lagged(self, corr: float, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if corr == 0:  # where a power below 1 has no derivative
            return 1.0 * (distance == 0), np.zeros(np.shape(distance))
        corr, power = max(corr, LEAST_CORR), distance / self.lag
        found = corr**power
        return found, power * found / corr

    def _corr(self, free: np.ndarray) -> np.ndarray:
        return MOST_CORR * np.exp(-(free**2))

    def _free(self, corr: float) -> float:
        return np.sqrt(np.log(MOST_CORR / max(corr, LEAST_CORR)))

    def describe_corr(self, j: int, corr: np.ndarray) -> str:
        return f"{corr[0]:5.2f} at lag {self.lag:g}"
