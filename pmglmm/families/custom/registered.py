"""A family that a user has defined."""

import itertools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import cloudpickle
import numpy as np

from pmglmm.compiler.expressions import Tails, as_number, may_have_kinks
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import Response
from pmglmm.families.base import Family
from pmglmm.families.continuous.gaussian import Gaussian
from pmglmm.families.custom.user_functions import frozen
from pmglmm.families.links import REAL

# A smooth density is often pieced together at eta = 0, where a fit may well start. With this
# added to eta, all its conditions take the same side there.
OFF_ZERO = 1e-300
USUAL = {"real": 0.0, "positive": 3.0, "unit": 0.5}  # a value of each support
# The search for starting values looks at this many rows, along each parameter in turn.
SEARCH_ROWS, SEARCH_ROUNDS = 500, 3
LADDER = np.linspace(-12, 12, 49)
CANDIDATES = {"real": np.sinh(LADDER), "positive": np.exp(LADDER), "unit": np.arange(1, 10) / 10}
RESPONSES = np.unique([*np.sinh(1.2 * LADDER), *np.arange(-10, 30), *np.arange(1, 20) / 20])
ALLOWED = (
    "It may use arithmetic, comparisons inside np.where (not with if), NumPy's elementary "
    "functions, and scipy.special's expit, ndtr, gammaln, betaln and their relatives."
)


@dataclass(frozen=True, eq=False)
class Definition:
    name: str
    link: str
    aux: tuple[Aux, ...]
    discrete: bool
    functions: dict[str, Callable[..., Any] | None]  # by the arguments of `register_family`


@dataclass(frozen=True)
class Registered(Family):
    """Each definition has a subclass. It pickles with its functions' code, wherever that was."""

    definition: ClassVar[Definition]
    packed: ClassVar[bytes]

    smooth = False
    eta_range = REAL  # whatever the link's name, the user's density has it built in
    starts_from_sums = False  # it searches among the sorted responses
    remedy = "Correct those rows, or choose another family."

    def _state(self) -> dict[str, Any]:
        return {"packed": self.packed, "name": self.name, "python": sys.version_info[:2]}

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_registered, tuple(self._state().values())

    def _call(self, name: str, *arguments: Any) -> np.ndarray:
        if (function := self.definition.functions[name]) is None:
            raise ValueError(
                f'This needs the {name} of family="{self.name}", which was registered without '
                f"one. Give {name}= to register_family, and fit the model again."
            )
        with np.errstate(all="ignore"):
            return np.asarray(function(*arguments))

    @property
    def log_concave(self) -> bool:
        """Not assumed, since a wrong promise would hide a second peak."""
        return False

    @property
    def aux(self) -> tuple[Aux, ...]:
        return self.definition.aux

    def from_predictors(self, *eta: Any) -> Any:
        return eta[0]

    def logp(self, y: Any, eta: Any, *aux: Any) -> Any:
        own = frozen(self.definition.functions["log_density"], {}, for_tracing=True)
        try:
            value = as_number(own(y, eta, *aux))
        except (TypeError, AttributeError) as error:
            arguments = ", ".join(["y", "eta", *self.aux_labels])
            raise ValueError(
                f'log_density({arguments}) of family="{self.name}" cannot be compiled: {error}. '
                f"{ALLOWED}"
            ) from error
        return own(y, eta + OFF_ZERO, *aux) if may_have_kinks(value, [eta]) else value

    def log_tails(self, y: Any, eta: Any, *aux: Any) -> Tails:
        if (cdf := self.definition.functions["cdf"]) is None:
            return super().log_tails()
        try:
            below = as_number(frozen(cdf, {}, for_tracing=True)(y, eta, *aux))
        except (TypeError, AttributeError) as error:
            raise ValueError(
                f'Limits need the cdf of family="{self.name}", which cannot be compiled: {error}. '
                f"{ALLOWED}"
            ) from error
        return Tails(np.log(below), np.log(1 - below))

    def in_support(self, y: np.ndarray) -> np.ndarray:
        if self.definition.functions["in_support"] is not None:
            return np.broadcast_to(self._call("in_support", y), np.shape(y)).astype(bool)
        aux = np.array([USUAL[parameter.support] for parameter in self.aux])
        inside = np.zeros(np.shape(y), dtype=bool)
        with np.errstate(all="ignore"):
            for eta in (np.zeros(()), np.log(np.abs(y)), y, y - 1.0, y + 1.0):
                if not inside.all():
                    inside |= np.isfinite(self.log_density(y, eta, aux))
        return inside & (y == np.floor(y)) if self.discrete else inside

    def likely_responses(
        self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rough draws from a grid, for want of a sampler, with the `eta` that have one."""
        y = RESPONSES[self.in_support(RESPONSES)]
        logs = self.log_density(y, eta[:, None], aux)
        logs = np.where(np.isfinite(logs), logs + rng.gumbel(size=logs.shape), -np.inf)
        possible = np.isfinite(logs).any(axis=1)
        if not possible.any():
            raise ValueError(
                f'log_density of family="{self.name}" is not finite at any response that was '
                "tried. Correct it, or give sample=, whose draws are then tried."
            )
        return y[logs[possible].argmax(axis=1)], eta[possible]

    def given_derivatives(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> dict[int, Any]:
        """Those that the user wrote, numbered from 1 for `eta`, and on from 4 for `aux`."""
        found: dict[int, Any] = {}
        arguments = np.broadcast_arrays(y, eta, *aux)
        for name, first, n_triples in (("derivatives", 1, 1), ("aux_derivatives", 4, len(aux))):
            if (function := self.definition.functions[name]) is None:
                continue
            try:
                with np.errstate(all="ignore"):
                    result = function(*arguments)
                triples = [result] if first == 1 else [result[i] for i in range(n_triples)]
                rows = [np.broadcast_to(x, y.shape) for a, b, c in triples for x in (a, b, c)]
            except (TypeError, ValueError, IndexError) as error:
                raise ValueError(
                    f'{name} of family="{self.name}" fails on arrays: {error}. derivatives returns '
                    "three values, and aux_derivatives a tuple of such triples, one per parameter. "
                    "Both may be left out."
                ) from error
            found |= dict(enumerate(rows, start=first))
        return found

    def mean(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self._call("mean", eta, *aux) + np.zeros(np.shape(eta))

    def variance(self, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self._call("variance", eta, *aux) + np.zeros(np.shape(eta))

    def cdf(self, y: np.ndarray, eta: np.ndarray, aux: np.ndarray, **columns: Any) -> np.ndarray:
        return self._call("cdf", y, eta, *aux)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
        return self._call("sample", rng, eta, *aux)

    def start(self, response: Response, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The best intercept and `aux` on a coarse grid, for a model without effects."""
        rows = np.argsort(response.y, kind="stable")[:: math.ceil(len(response.y) / SEARCH_ROWS)]
        y, shift = response.y[rows], 0.0 if offset is None else offset[rows]
        weights = np.ones(len(y)) if response.weights is None else response.weights[rows]
        levels = LADDER
        if self.link == "identity":
            levels = np.quantile(y - shift, np.linspace(0.1, 0.9, 9))
        elif self.link == "log":
            levels = LADDER + math.log(np.abs(y).mean() or 1.0) - np.mean(shift)
        grids = [levels, *(CANDIDATES[parameter.support] for parameter in self.aux)]
        point: list[Any] = [np.median(levels), *(USUAL[p.support] for p in self.aux)]
        for _, i in itertools.product(range(SEARCH_ROUNDS), range(len(grids))):
            point[i] = grids[i][:, None]
            eta = point[0] + shift
            with np.errstate(all="ignore"):
                totals = self.density.value([eta], point[1:], {"y": y}) @ weights
            point[i] = grids[i][np.argmax(np.where(np.isfinite(totals), totals, -np.inf))]
        return float(point[0]), np.array(point[1:], dtype=float)

    def eta_scale(self, response: Response) -> float:
        return Gaussian("identity").eta_scale(response) if self.link == "identity" else 1.0

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        """Under the identity link, `eta` has the response's units and no step is natural."""
        return np.full(len(total_trials), np.inf if self.link == "identity" else 0.5)


def pack(definition: Definition) -> bytes:
    """The user's functions by their code, so that neither a notebook nor a module must remain."""
    copies: dict[Any, Any] = {}
    functions = {name: frozen(f, copies) for name, f in definition.functions.items()}
    aux = [(parameter.name, parameter.support) for parameter in definition.aux]
    return cloudpickle.dumps(vars(definition) | {"functions": functions, "aux": aux})


@cache
def family_class(packed: bytes) -> type[Registered]:
    fields = cloudpickle.loads(packed)
    definition = Definition(**fields | {"aux": tuple(Aux(*pair) for pair in fields["aux"])})
    support = "values that its in_support function accepts"
    if definition.functions["in_support"] is None:
        support = f"{'whole numbers' if definition.discrete else 'values'} of finite log-density"
    members = {
        "__module__": __name__,
        "name": definition.name,
        "links": (definition.link,),
        "discrete": definition.discrete,
        "definition": definition,
        "packed": packed,
        "support": support,
    }
    return type("Registered", (Registered,), members)


def restore_registered(packed: bytes, name: str, python: tuple[int, int]) -> Family:
    if python != sys.version_info[:2]:  # whose bytecode could crash this one
        raise ValueError(
            f'This pickle holds the code of family="{name}", which only Python {python[0]}.'
            f"{python[1]} can run. Open it there, or register the family and fit the model again."
        )
    kind = family_class(packed)
    return kind(kind.links[0])
