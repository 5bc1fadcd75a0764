"""Families whose rows have several predictors, along the last axis of `eta`."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmglmm.families.base import Family

MOST_CATEGORIES = 20  # whose effects already have 171 correlations


class VectorFamily(Family):
    """A cluster has an intercept for each predictor, and no other effect."""

    levels: tuple[str, ...]  # of the response
    spelling: str  # the argument that asks for it
    instead: str  # what to do where it is not served

    @abstractmethod
    def for_levels(self, levels: tuple[str, ...] | None) -> "VectorFamily": ...

    @property
    def n_predictors(self) -> int:
        return len(self.levels) - 1

    def _predictors(self, eta: np.ndarray) -> Sequence[np.ndarray]:
        return list(np.moveaxis(eta, -1, 0))

    def derivatives(
        self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        raise self.refusal("This method")

    def from_predictors(self, *eta: Any) -> Any:
        return eta

    @property
    @abstractmethod
    def predictor_names(self) -> tuple[str, ...]:
        """Labels for the columns of `eta`."""

    @property
    @abstractmethod
    def effect_names(self) -> tuple[str, ...]: ...

    def weighted_mean(
        self, eta: np.ndarray, effects: np.ndarray, weights: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        """Per row of `eta`, the probabilities averaged over the rows of `effects`."""
        return weights @ self.mean(eta[:, None] + effects, aux)

    def refusal(self, what: str, remedy: str | None = None) -> ValueError:
        return ValueError(
            f"{what} does not serve {self.spelling}, whose rows have several predictors. "
            f"{remedy or self.instead}"
        )

    def check_categories(self, levels: tuple[str, ...]) -> None:
        if len(levels) > MOST_CATEGORIES:
            raise ValueError(
                f"The response has {len(levels):,} categories, and {self.spelling} takes at most "
                f"{MOST_CATEGORIES}, since each adds an effect. Merge the rare ones."
            )

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        raise self.refusal("A variance of the response")

    def cdf(self, y: np.ndarray, trials: Any, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        raise self.refusal("A distribution function")

    def sample(
        self, rng: np.random.Generator, trials: Any, eta: np.ndarray, aux: np.ndarray
    ) -> np.ndarray:
        below = np.cumsum(self.mean(eta, aux)[..., :-1], axis=-1)
        return (rng.random((*eta.shape[:-1], 1)) >= below).sum(axis=-1)


def refuse_vectors(family: Family, what: str, remedy: str | None = None) -> None:
    """Raise if the family has several predictors, since `what` needs a single one."""
    if isinstance(family, VectorFamily):
        raise family.refusal(what, remedy)
