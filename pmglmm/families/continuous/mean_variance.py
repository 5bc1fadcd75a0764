"""Hunt's (2003) model: y = eta + effect + noise, whose sd is `sigma * exp(kappa * effect)`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.core.parameters import Aux
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families.base import Family
from pmglmm.families.continuous.gaussian import Gaussian

AT_KAPPA_ZERO = Gaussian("identity")
RESTART_SD = 0.3  # in units of sigma: clear of the ridge on which sd falls as kappa grows
RESTART_SPREADS = (1.0, 3.0)  # the range of |kappa| sd, the sd of the log of a cluster's own sd


@dataclass(frozen=True)
class MeanVariance(Family):
    """A row has a density only once its `effect` is given too, apart from `eta`."""

    name = "mean_variance"
    needs_clusters = True
    n_bare_effects = 1
    special_cases = (("gaussian", 0),)
    links = ("identity",)
    support = Gaussian.support
    remedy = Gaussian.remedy
    instead = 'Use family="gaussian" for it.'
    discrete = False

    @property
    def log_concave(self) -> bool:
        return False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return Aux("sigma", "positive"), Aux("kappa", "real")

    def aux_unit(self, aux: Aux, response: Response) -> float:
        return 1 / self.eta_scale(response) if aux.name == "kappa" else 1.0

    def check_terms(self, terms: Sequence[ClusterTerm]) -> None:
        if len(terms) != 1 or terms[0].z is not None:
            found = ", ".join(f"{name}|{term.factor}" for term in terms for name in term.names)
            raise ValueError(
                f'family="{self.name}" needs one intercept per cluster, as in (1|g), to set the '
                f'variance, but this model has {found}. Keep one, or use family="gaussian".'
            )
        if terms[0].mixing != "normal":
            raise ValueError(
                f'family="{self.name}" needs mixing="normal": under mixing="{terms[0].mixing}" the '
                "factor exp(kappa * effect) can leave the response without a finite variance."
            )

    def from_predictors(self, *eta: Any) -> Any:
        return eta

    def logp(self, y: Any, eta: Any, sigma: Any, kappa: Any) -> Any:
        mean, effect = eta
        return AT_KAPPA_ZERO.logp(y, mean, sigma * np.exp(kappa * effect))

    def _sigma(self, aux: np.ndarray, effect: Any) -> np.ndarray:
        """The Gaussian family's `aux`, by row."""
        if effect is None:
            self.need_added_effects("This method")
        with np.errstate(over="ignore"):
            return (aux[0] * np.exp(aux[1] * effect))[None]

    def variance(self, eta: np.ndarray, aux: np.ndarray, effect: Any = None) -> np.ndarray:
        return AT_KAPPA_ZERO.variance(eta, self._sigma(aux, effect))

    def cdf(
        self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray, effect: Any = None, **columns: Any
    ) -> np.ndarray:
        return AT_KAPPA_ZERO.cdf(y, eta, self._sigma(aux, effect))

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray, effect: Any = None
    ) -> np.ndarray:
        return AT_KAPPA_ZERO.sample(rng, eta, self._sigma(aux, effect))

    def in_support(self, y: np.ndarray) -> np.ndarray:
        return AT_KAPPA_ZERO.in_support(y)

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return AT_KAPPA_ZERO.mean(eta, aux)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        level, sigma = AT_KAPPA_ZERO.start(response, offset)
        return level, np.append(sigma, 0.0)

    def other_starts(self, sd: np.ndarray, aux: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Unequal variances suit either sign of kappa, and no finite path leads between the two."""
        sigma, spread = aux[0], np.clip(abs(aux[1] * sd[0]), *RESTART_SPREADS)
        sd = np.maximum(sd, RESTART_SD * sigma)
        return [(sd, np.array([sigma, sign * spread / sd[0]])) for sign in (-1, 1)]

    def eta_scale(self, response: Response) -> float:
        return AT_KAPPA_ZERO.eta_scale(response)
