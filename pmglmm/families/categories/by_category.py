"""Families that make, of one formula, a predictor for each category but the first."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmglmm.core.problem import ClusterTerm
from pmglmm.families.base import Family

MOST_CATEGORIES = 20  # whose effects already have 171 correlations


class ByCategory(Family):
    """A cluster has an intercept for each predictor, and no other effect."""

    makes_predictors = True
    levels: tuple[str, ...]  # of the response

    def from_predictors(self, *eta: Any) -> Any:
        return eta

    def _by_predictor(self, eta: np.ndarray) -> np.ndarray:
        """With a last axis for the predictors, even if two categories have only one."""
        return eta if self.n_predictors > 1 else eta[..., None]

    def check_terms(self, terms: Sequence[ClusterTerm]) -> None:
        if not terms and not self.needs_clusters:
            return
        if len(terms) != 1 or terms[0].z is not None:
            found = ", ".join(f"{name}|{term.factor}" for term in terms for name in term.names)
            raise ValueError(
                f"{self.spelling} needs one cluster term, (1|g), and makes several effects of it, "
                f'but this model has {found or "none"}. Keep one intercept, without "z"; a '
                "factor with few levels can be a predictor instead."
            )
        if terms[0].mixing != "normal":
            self.need_one_predictor(f'mixing="{terms[0].mixing}"', 'Use mixing="normal".')

    def check_categories(self, levels: tuple[str, ...]) -> None:
        if len(levels) > MOST_CATEGORIES:
            raise ValueError(
                f"The response has {len(levels):,} categories, and {self.spelling} takes at most "
                f"{MOST_CATEGORIES}, since each adds an effect. Merge the rare ones."
            )

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        raise ValueError(f"The categories of {self.spelling} have no variance. {self.instead}")

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        raise ValueError(f"{self.spelling} has no distribution function. {self.instead}")

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        below = np.cumsum(self.mean(eta, aux)[..., :-1], axis=-1)
        return (rng.random((*below.shape[:-1], 1)) >= below).sum(axis=-1)
