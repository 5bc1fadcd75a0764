"""What a prediction is of: the expected response, or a parameter that has a formula."""

from dataclasses import dataclass

import numpy as np

from pmglmm.core.errors import check_choice
from pmglmm.families import Family
from pmglmm.families.links import LINKS
from pmglmm.inference.prediction.means import average_of_link, population_mean


@dataclass(frozen=True)
class Quantity:
    family: Family
    mixing: str
    place: int | None = None  # among the predictors, if it is that of one alone

    def select(self, eta: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The predictors that it depends on, and the scale of their unknown effects."""
        if self.place is None or eta.ndim == 1:
            return eta, sd
        return eta[:, self.place], sd if sd.ndim == 1 else np.linalg.norm(sd[:, self.place], axis=1)

    def mean(self, eta: np.ndarray, sd: np.ndarray, aux: np.ndarray) -> np.ndarray:
        """Over the unknown effects, from what `select` gave."""
        if self.place is None:
            return population_mean(self.family, eta, sd, aux, self.mixing)
        link = self.family.predictor_links[self.place]
        return average_of_link(LINKS[link].mean, link, eta, sd, self.mixing)


def choose_quantity(family: Family, mixing: str, parameter: str | None, scale: str) -> Quantity:
    if parameter is None:
        first_alone = scale == "link" and not family.makes_predictors
        return Quantity(family, mixing, 0 if first_alone else None)
    if scale == "observation":
        raise ValueError('scale="observation" draws responses, not a parameter. Leave one out.')
    if family.has_categories and (
        family.makes_predictors or parameter == family.predictor_names[0]
    ):
        raise ValueError(
            "Categories have a probability each, and no one mean. Leave out parameter=, and use "
            'scale="link" for the linear predictor.'
        )
    if parameter in [aux.name for aux in family.aux]:
        raise ValueError(f'"{parameter}" has no formula, so all rows share its one value: see aux.')
    check_choice("parameter", parameter, family.predictor_names)
    place = family.predictor_names.index(parameter)
    if scale == "response" and (link := family.predictor_links[place]) not in LINKS:
        raise ValueError(f'The inverse of link="{link}" is not known. Use scale="link".')
    return Quantity(family, mixing, place)
