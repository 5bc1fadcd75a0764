"""A family of which some parameters differ by row: each is one more predictor, through a link."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmglmm.core.errors import suggestion
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families.base import Family, Limit
from pmglmm.families.links import LINKS
from pmglmm.families.wrapper import Wrapper

NATURAL_LINKS = {
    "positive": "log",
    "unit": "logit",
    "one_to_two": "shifted_logit",
    "real": "identity",
}
STEP = 0.25  # between nodes: a normal density has the tail exp(-exp(-2 eta)) in its log sigma
LOGIT_STEP = 0.46  # as for a binomial of many trials
STAND_IN = 0.5  # lies in every support, for a question about the other parameters


@dataclass(frozen=True)
class Distributional(Wrapper):
    parameters: tuple[tuple[str, str], ...]  # the name and link of each further predictor
    moved: tuple[int, ...] | None = None  # the predictors that have effects, if that is known

    @classmethod
    def of(cls, family: Family, links: Mapping[str, str]) -> Family:
        return cls(family.link, family, tuple(links.items())) if links else family

    def _state(self) -> dict[str, Any]:
        return {"link": self.link, "inner": self.inner, "parameters": self.parameters}

    def for_levels(self, levels: tuple[str, ...] | None) -> Family:
        return replace(self, inner=self.inner.for_levels(levels))

    def for_terms(self, terms: Sequence[ClusterTerm]) -> Family:
        moved = {k for term in terms for k in term.predictor_of_effects}
        return replace(self, moved=tuple(sorted(moved)))

    def check_terms(self, terms: Sequence[ClusterTerm]) -> None:
        self.inner.check_terms(terms)
        if not (others := [term for term in terms if any(term.predictor_of_effects)]):
            return
        label = f"{others[0].names[-1]}|{others[0].factor}"
        if self.n_bare_effects:
            raise ValueError(
                f'family="{self.name}" sets the variance by an effect in the mean, so it cannot '
                f"have the effect {label}. Leave that out."
            )
        if (mixing := others[0].mixing) != "normal":
            raise ValueError(
                f'mixing="{mixing}" serves one intercept in the mean, and not the effect {label}. '
                'Use mixing="normal".'
            )

    @property
    def spelling(self) -> str:
        return f'family="{self.name}" with {" and ".join(self.predictor_names[1:])} by row'

    @property
    def log_concave(self) -> bool:
        return self.inner.log_concave and self._only_mean_moves

    def is_log_concave_in(self, k: int) -> bool:
        return self.inner.log_concave and k == 0

    @property
    def quadratic(self) -> bool:
        return self.inner.linear and self._only_mean_moves

    @property
    def _only_mean_moves(self) -> bool:
        return self.moved is not None and not any(self.moved)

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return *self.inner.predictor_names, *(name for name, _ in self.parameters)

    @property
    def predictor_links(self) -> tuple[str, ...]:
        return self.link, *(link for _, link in self.parameters)

    @property
    def aux(self) -> tuple[Aux, ...]:
        return tuple(one for one in self.inner.aux if one.name not in self.predictor_names[1:])

    @property
    def _places(self) -> list[int]:
        """Those of our `aux` in the inner family's."""
        return [self.inner.aux_labels.index(label) for label in self.aux_labels]

    def _inner_aux(self, eta: Sequence[Any], aux: Sequence[Any]) -> list[Any]:
        """From the further predictors and our own `aux`, as arrays or as expressions."""
        values = dict(zip(self.aux_labels, aux, strict=True))
        for (name, link), own in zip(self.parameters, eta, strict=True):
            values[name] = LINKS[link].mean(own)
        return [values[label] for label in self.inner.aux_labels]

    def _with_stand_ins(self, aux: np.ndarray) -> np.ndarray:
        whole = np.full(len(self.inner.aux_labels), STAND_IN)
        whole[self._places] = aux
        return whole

    def unwrap(self, eta: np.ndarray, aux: Any) -> tuple[Family, np.ndarray, Any]:
        first, *others = np.moveaxis(eta, -1, 0)
        with np.errstate(over="ignore"):
            return self.inner, first, self._inner_aux(others, aux)

    def from_predictors(self, *eta: Any) -> Any:
        return eta

    def logp(self, y: Any, eta: Any, *aux: Any, **columns: Any) -> Any:
        first, others, effects = eta[0], eta[1 : self.n_predictors], eta[self.n_predictors :]
        mean = self.inner.from_predictors(first, *effects)
        return self.inner.logp(y, mean, *self._inner_aux(others, aux), **columns)

    def size(self, **columns: Any) -> Any:
        return self.inner.size(**columns)

    @property
    def columns_to_draw(self) -> tuple[str, ...]:
        return self.inner.columns_to_draw

    def ends(self, y: Any, **columns: Any) -> tuple[Any, Any]:
        return self.inner.ends(y, **columns)

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self.inner.mean(*self.unwrap(eta, aux)[1:])

    def variance(self, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        return self.inner.variance(*self.unwrap(eta, aux)[1:], **columns)

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        return self.inner.cdf(y, *self.unwrap(eta, aux)[1:], **columns)

    def sample(
        self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray, **columns: Any
    ) -> np.ndarray:
        return self.inner.sample(rng, *self.unwrap(eta, aux)[1:], **columns)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[Any, np.ndarray]:
        level, aux = self.inner.start(response, offset)
        known = dict(zip(self.inner.aux_labels, np.asarray(aux).tolist(), strict=True))
        others = [LINKS[link].eta(known[name]) for name, link in self.parameters]
        return np.array([float(level), *others]), np.asarray(aux)[self._places]

    def other_starts(self, sd: np.ndarray, aux: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        found = self.inner.other_starts(sd, self._with_stand_ins(aux))
        return [(own, whole[self._places]) for own, whole in found]

    def side(self, y: np.ndarray, **columns: Any) -> np.ndarray:
        return self.inner.side(y, **columns)

    def sides(self, y: np.ndarray, **columns: Any) -> np.ndarray:
        others = (self.inner.aux_side(name, y) for name, _ in self.parameters)
        return np.column_stack([self.side(y, **columns), *others])

    def limits(self, aux: np.ndarray) -> list[Limit]:
        found, places = self.inner.limits(self._with_stand_ins(aux)), self._places
        return [one._replace(place=places.index(one.place)) for one in found if one.place in places]

    def eta_scale(self, response: Response) -> float:
        return self.inner.eta_scale(response)

    def eta_scales(self, response: Response) -> np.ndarray:
        units = {one.name: self.aux_unit(one, response) for one in self.inner.aux}
        return np.array([self.eta_scale(response), *(units[name] for name, _ in self.parameters)])

    def aux_unit(self, aux: Aux, response: Response) -> float:
        return self.inner.aux_unit(aux, response)

    def max_step(self, total_size: np.ndarray) -> np.ndarray:
        own = [
            LOGIT_STEP if link == "logit" else STEP
            for k, (_, link) in enumerate(self.parameters, start=1)
            if self.moved is None or k in self.moved
        ]
        return np.minimum(self.inner.max_step(total_size), min(own, default=np.inf))

    def is_curved(self, k: int) -> bool:
        return k > 0 or bool(np.isfinite(self.inner.max_step(np.ones(1))[0]))


def natural_link(parameter: Aux) -> str:
    return NATURAL_LINKS[parameter.support]


def with_formulas(family: Family, names: Sequence[str]) -> Family:
    """The family with a predictor for each of these parameters."""
    family = family.for_formulas(names)
    possible = {one.name: one for one in family.aux if one.size is None}
    for name in names:
        if list(names).count(name) > 1:
            raise ValueError(f'There are several formulas for "{name}". Join their terms in one.')
        if name in possible:
            continue
        if name in [one.name for one in family.aux]:
            raise ValueError(
                f'"{name}" is a vector whose values keep their order, so it takes no formula. '
                'For thresholds that differ between clusters, use thresholds="cluster".'
            )
        choice = (
            f"Choose from {', '.join(possible)}." if possible else "It has none: give one formula."
        )
        raise ValueError(
            f"A formula after the first is for a parameter of the family, but {family.spelling} "
            f'has no parameter "{name}".{suggestion(name, list(possible))} {choice}'
        )
    return Distributional.of(family, {name: natural_link(possible[name]) for name in names})
