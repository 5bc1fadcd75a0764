"""Normal responses whose residuals are correlated over time within a cluster."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from pmglmm.core.occasions import Occasions
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.covariance import Covariance
from pmglmm.covariance.ar1 import Autoregressive
from pmglmm.families.base import Family
from pmglmm.families.continuous.gaussian import Gaussian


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
        sigmas = ["sigma"] if own.n_sizes == 1 else [f"sigma[{name}]" for name in names]
        lag = own.options.get("lag", 1)
        rhos = [f"rho[{names[i]},{names[j]}]" for i, j in own.pairs]
        support: Any = "unit" if own.corr_range[0] == 0 else "correlation"
        return (
            *(Aux(name, "positive") for name in sigmas),
            *(Aux(name, support) for name in rhos or ["rho" + f"[lag={lag:g}]" * (lag != 1)]),
        )

    def need_independent(self, what: str) -> NoReturn:
        raise ValueError(
            f'{what} does not serve residual="{self.residual}", which correlates the rows. Use '
            "fit_ml() with its intervals and anova(), or leave residual= out and model the "
            "correlation with a term such as ar1(0 + t|g)."
        )

    def logp(self, *args: Any, **columns: Any) -> Any:
        self.need_independent("A method that takes one row at a time")

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        self.need_independent("A method that draws one row at a time")

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        self.need_independent("A method that takes one row at a time")

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        level, (sigma,) = super().start(response, offset)
        return level, self.structure.start(self.units(sigma))

    def units(self, sigma: float) -> np.ndarray:
        """Of the structure's effects, for residuals of this size."""
        n = len(self.structure.names)
        return np.full(n, sigma * np.sqrt(n / self.structure.n_sizes))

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
        occasions, y = self.occasions(response), np.array(eta, dtype=float)
        for rows in occasions.by_size(occasions.codes):
            factor = np.linalg.cholesky(self.covariance(aux, occasions.time[rows]))
            y[rows] += (factor @ rng.standard_normal((*rows.shape, 1)))[..., 0]
        return y

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Among the values, that of each time's sd, and of each pair's correlation or else -1."""
        own, n = self.structure, len(self.structure.names)
        corr, upper = np.full((n, n), -1), np.triu_indices(n, 1)
        corr[upper] = corr.T[upper] = np.arange(own.n_sizes, own.size)
        return np.arange(n) % own.n_sizes, corr

    def covariance(self, aux: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Of the residuals of m clusters at these times, (m, n), as (m, n, n)."""
        return next(self.covariance_and_derivatives(aux, time))

    def covariance_and_derivatives(self, aux: np.ndarray, time: np.ndarray) -> Iterator[np.ndarray]:
        """`covariance`, and then its derivative in each value."""
        if isinstance(self.structure, Autoregressive):
            sigma, rho = aux
            corr, d_corr = self.structure.lagged(rho, np.abs(time[:, :, None] - time[:, None]))
            yield from (sigma**2 * corr, 2 * sigma * corr, sigma**2 * d_corr)
            return
        (of_sd, of_corr), level = self._places, time.astype(np.int64)
        cells = level[:, :, None] * len(of_sd) + level[:, None]
        sd, corr = aux[of_sd], np.append(aux, 1.0)[of_corr]
        products = np.outer(sd, sd)
        yield (products * corr).take(cells)
        for k in range(self.structure.n_sizes):
            half = np.outer(of_sd == k, sd) * corr
            yield (half + half.T).take(cells)
        for k in range(self.structure.n_sizes, len(aux)):
            yield (products * (of_corr == k)).take(cells)
