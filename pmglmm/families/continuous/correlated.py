"""Normal responses whose residuals are correlated over time within a cluster."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np

from pmglmm.core.occasions import Occasions
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.covariance import Covariance
from pmglmm.covariance.ar1 import Autoregressive
from pmglmm.covariance.residuals.base import Residuals
from pmglmm.covariance.residuals.markov import MarkovResiduals
from pmglmm.covariance.residuals.visits import VisitResiduals
from pmglmm.families.base import Family
from pmglmm.families.continuous.gaussian import Gaussian

MOST_PAIRS = 25_000_000  # several arrays have a cell for each


@dataclass(frozen=True)
class CorrelatedGaussian(Gaussian):
    """Its `aux` are the values of `structure`, whose names are the times unless it is a series.

    A row has no density of its own, so whatever would take rows as independent is refused.
    """

    structure: Covariance
    time: str  # the column

    def _state(self) -> dict[str, Any]:
        return {"link": self.link, "structure": self.structure, "time": self.time}

    @property
    def residual(self) -> str:
        return f"{self.structure.structure}({self.time}|{self.structure.factor})"

    @property
    def aux(self) -> tuple[Aux, ...]:
        own, names = self.structure, self.structure.names
        sigma = Aux("sigma", "positive")
        if own.n_sizes > 1:
            sigma = Aux("sigma", "positive", own.n_sizes, names)
        lag = own.options.get("lag", 1)
        pairs = tuple(f"{names[i]},{names[j]}" for i, j in own.pairs) or (f"lag={lag:g}",) * (
            lag != 1
        )
        return sigma, Aux("rho", "correlation", len(pairs) or None, pairs, own)

    def need_independent(self, what: str) -> NoReturn:
        raise ValueError(
            f'{what} does not serve residual="{self.residual}", since it takes rows as independent '
            "given their effects. Use intervals, anova() and simulate(), or leave residual= out "
            "and model the correlation with a term such as ar1(0 + t|g)."
        )

    def logp(self, *args: Any, **columns: Any) -> Any:
        self.need_independent("A method that takes one row at a time")

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        self.need_independent("A method that draws one row at a time")

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        self.need_independent("A method that takes one row at a time")

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        level, (sigma,) = super().start(response, offset)
        aux = self.structure.start(self.units(sigma))
        if self.structure.serial and len(gaps := self.occasions(response).gaps):
            aux[-1] = self.corr_across(np.median(gaps), aux[-1])
        return level, aux

    def units(self, sigma: float) -> np.ndarray:
        """Of the structure's effects, for residuals of this size."""
        n = len(self.structure.names)
        return np.full(n, sigma * np.sqrt(n / self.structure.n_sizes))

    def corr_across(self, gap: float, corr: float) -> float:
        """The `rho` at which a series has this correlation across this gap, with its sign."""
        return np.copysign(abs(corr) ** (self.structure.options.get("lag", 1) / gap), corr)

    def by_row(self, eta: np.ndarray, aux: Any, response: Response) -> tuple[Family, Any, Any]:
        sigma = aux[0]
        if self.structure.n_sizes > 1:
            sigma = aux[self.occasions(response).time.astype(np.int64)]
        return Gaussian(self.link), eta, [sigma]

    def occasions(self, response: Response) -> Occasions:
        if response.occasions is None:
            self.need_independent("A method that makes rows of its own")
        return response.occasions

    def draw(
        self, rng: np.random.Generator, eta: np.ndarray, aux: Any, response: Response, effect: Any
    ) -> np.ndarray:
        return eta + self.residuals(response).correlate(aux, rng.standard_normal(len(eta)))

    def residuals(self, response: Response) -> Residuals:
        return _residuals(self, self.occasions(response))


@lru_cache(maxsize=1)  # since draws and refits come in thousands, for the same rows
def _residuals(family: CorrelatedGaussian, occasions: Occasions) -> Residuals:
    if isinstance(family.structure, Autoregressive):
        return MarkovResiduals(family.structure, occasions.codes, occasions.time)
    sizes = np.bincount(occasions.codes)
    if sizes @ sizes > MOST_PAIRS:
        raise ValueError(
            f'residual="{family.residual}" serves up to {MOST_PAIRS:,} pairs of rows that share a '
            f"cluster, but there are {sizes @ sizes:,}. Use ar1 or ou, or a term such as "
            f"(1|{family.structure.factor})."
        )
    return VisitResiduals(family.structure, occasions.codes, occasions.time)
