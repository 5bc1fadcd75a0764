"""What a family declares, and what it refuses on that ground."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmglmm.core.linear_predictor import MEAN
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import INTERCEPT, Response
from pmglmm.families.links import LINKS, REAL, Range


@dataclass(frozen=True)
class Traits:
    """Other code asks these, and never a family's name."""

    link: str

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default first
    counts_successes: ClassVar[bool] = False  # if so, the response may also be one of two labels
    has_categories: ClassVar[bool] = False  # whether `y` holds their codes
    ordered: ClassVar[bool] = False  # whether thresholds part them, and stand for the intercept
    thresholds: ClassVar[str] = "shared"  # as `Model` takes it
    anchored: ClassVar[tuple[str, ...]] = ()  # parameters whose formula has its intercept at zero
    makes_predictors: ClassVar[bool] = False  # several of one formula, each with an intercept
    support: ClassVar[str]  # completes 'family="poisson" needs ...'
    remedy: ClassVar[str]  # for a response outside the support
    discrete: ClassVar[bool] = True
    mean_range: ClassVar[Range] = REAL  # which is also that of the response, per trial
    link_synonyms: ClassVar[Mapping[str, str]] = {}
    usual_aux: ClassVar[Mapping[str, float]] = {}  # where any value in the range will not do
    limit_columns: ClassVar[
        tuple[str, ...]
    ] = ()  # those that say how rows are censored or truncated
    censored: ClassVar[bool] = False  # whether some rows give only a range for the response
    columns: ClassVar[tuple[str, ...]] = ()  # what the density reads of a row, besides `y`
    adds_effects: ClassVar[bool] = True  # to its predictors; if not, the density reads them itself
    n_bare_effects: ClassVar[int] = 0  # that the density reads after its predictors
    smooth: ClassVar[bool] = True  # whether the density is known to have no kinks
    needs_clusters: ClassVar[bool] = False  # whether it has no meaning without effects
    # Whether one trial shows only where `eta` plus noise falls, so that their scale is lost.
    latent_noise: ClassVar[bool] = False
    # The families that it contains, each with the number of its parameters then on a boundary.
    special_cases: ClassVar[tuple[tuple[str, int], ...]] = ()
    profiles_without_bias: ClassVar[bool] = False  # as under fixed effects in small clusters
    starts_from_sums: ClassVar[bool] = True  # whether `start` can take arrays in partitions
    instead: ClassVar[str] = "Give the model one formula."  # where one predictor is needed
    note: ClassVar[str | None] = None  # what a summary says of the meaning of its parameters

    @property
    def log_concave(self) -> bool:
        """Whether the density is so in `eta`, so that a cluster's likelihood has one peak."""
        return True

    def is_log_concave_in(self, k: int) -> bool:
        """Whether the density is so in predictor k, with the others held."""
        return self.log_concave

    @property
    def linear(self) -> bool:
        """Whether the response is `eta` plus normal noise, so that integrals have a closed form."""
        return False

    @property
    def quadratic(self) -> bool:
        """As `linear`, but the noise may have another spread in each row."""
        return self.linear

    @property
    def spelling(self) -> str:
        """How a user asks for it."""
        return f'family="{self.name}"'

    @property
    def takes_trials(self) -> bool:
        return "trials" in self.columns

    @property
    def columns_to_draw(self) -> tuple[str, ...]:
        return self.columns

    def size(self, **columns: Any) -> Any:
        """The independent trials that each row adds up."""
        return columns.get("trials", 1.0)

    def is_count(self, response: Response) -> bool:
        """Whether that response counts something, and so is more than a choice among categories."""
        if self.counts_successes:
            return bool(np.any(self.size(**response.columns) > 1))
        return self.discrete and not self.has_categories

    @property
    def aux(self) -> tuple[Aux, ...]:
        """The family's own parameters. Other methods receive them as one flat vector."""
        return ()

    @property
    def aux_labels(self) -> list[str]:
        return [label for parameter in self.aux for label in parameter.labels]

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return (MEAN,)

    @property
    def predictor_links(self) -> tuple[str, ...]:
        return (self.link,) * self.n_predictors

    @property
    def n_predictors(self) -> int:
        return len(self.predictor_names)

    @property
    def effect_names(self) -> tuple[str, ...]:
        """Of the effects that it makes of `(1|g)`."""
        return (INTERCEPT,)

    @property
    def residual(self) -> str | None:
        """As `Model` takes it."""
        return None

    @property
    def eta_range(self) -> Range:
        """Of the first predictor. Elsewhere the mean is not valid, and the density is zero."""
        return LINKS[self.link].domain(self.mean_range)

    @property
    def threshold_slopes(self) -> np.ndarray:
        """If it is `ordered`, the matrix that makes its thresholds of the first values of `aux`."""
        return np.eye(len(self.aux_labels))

    def need_one_predictor(self, what: str, remedy: str | None = None) -> None:
        if self.n_predictors > 1 or self.makes_predictors:
            raise ValueError(
                f"{what} does not serve {self.spelling}, whose rows have several predictors. "
                f"{remedy or self.instead}"
            )

    def need_added_effects(self, what: str) -> None:
        """Raise if a row's density depends on its effects other than through its predictors."""
        if self.n_bare_effects:
            raise ValueError(
                f"{what} does not serve {self.spelling}, whose rows depend on the effect of their "
                f"cluster and not on their mean alone. {self.instead}"
            )

    def need_independent(self, what: str) -> None:
        """Raise if rows are correlated even given their effects."""
        return

    def need_uncensored(self, what: str, remedy: str) -> None:
        if self.censored:
            raise ValueError(
                f"{what} needs new data like the observed, but the model does not say how a "
                f"response comes to be censored. {remedy}"
            )

    def need_whole(self, what: str, remedy: str) -> None:
        if self.limit_columns:
            raise ValueError(
                f"{what} sets responses against the whole distribution, but these are "
                f"{'censored' if self.censored else 'truncated'}. {remedy}"
            )
