"""Turn the PyMC distributions that a user gives into pieces of a prior."""

import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.utils import ParameterValueError
from pymc.util import check_dist_not_registered
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pmglmm.bayes.graphs.values import distribution_name
from pmglmm.bayes.smoothness import SMOOTH
from pmglmm.core.errors import suggestion
from pmglmm.core.parameters import Parameters
from pmglmm.covariance.ar1 import MOST_CORR
from pmglmm.fitting.default_priors import lkj_piece
from pmglmm.fitting.optimisation.coordinates import natural_bounds
from pmglmm.fitting.priors import Piece

INTERPRETED = Mode(linker="py", optimizer="fast_compile")  # ready at once, but slow to run
CALLS_BEFORE_COMPILING = 1000  # by when compiling would have paid: a sampler, not an optimiser
STACK = "Python {}.{} with PyMC {}.{}".format(*sys.version_info[:2], *pm.__version__.split("."))
MOST_SHOWN = 20  # values of one parameter, in a prior's description
# From the parameters that PyTensor holds to those that the user gave PyMC, where they differ.
AS_WRITTEN: dict[str, Callable[..., list[Any]]] = {
    "AsymmetricLaplace": lambda b, kappa, mu: [kappa, mu, b],
    "Exponential": lambda scale: [1 / scale],
    "Gamma": lambda alpha, scale: [alpha, 1 / scale],
    "HalfNormal": lambda _, sigma: [sigma],
    "Rice": lambda b, sigma: [b * sigma, sigma],
    "SkewNormal": lambda mu, sigma, alpha: [alpha, mu, sigma],
    "Triangular": lambda lower, c, upper: [lower, upper, c],
}


def evaluate(variables: Any) -> Any:
    """The present value of variables that depend on no parameter."""
    return pytensor.function([], variables, mode=INTERPRETED, on_unused_input="ignore")()


class GivenDensity:
    """A vector's log-density and its gradient. It pickles, and threads may share it."""

    def __init__(self, dist: Any, stack: str = STACK) -> None:
        """`dist` may be the pickle that `stack` made of it, which is opened only when needed."""
        self._dist, self._stack, self._calls, self._lock = dist, stack, 0, threading.Lock()

    def _state(self) -> dict[str, Any]:
        packed = self._dist if isinstance(self._dist, bytes) else cloudpickle.dumps(self._dist)
        return {"dist": packed, "stack": self._stack}

    def __reduce__(self) -> tuple[Any, ...]:
        return GivenDensity, tuple(self._state().values())

    @property
    def dist(self) -> Any:
        if self._stack != STACK:
            raise ValueError(
                f"This needs a prior that was pickled under {self._stack}, whose graphs "
                f"{STACK} may misread. Build the Model again, with the same priors."
            )
        if isinstance(packed := self._dist, bytes):
            self._dist = cloudpickle.loads(packed)
        return self._dist

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        with self._lock, np.errstate(all="ignore"):
            if self._calls in (0, CALLS_BEFORE_COMPILING):
                value = pt.dvector()
                logp = pm.logp(self.dist, pt.specify_shape(value, len(values))).sum()
                gradient = pytensor.grad(logp, value, disconnected_inputs="ignore")
                mode = "NUMBA" if self._calls else INTERPRETED
                self._function = pytensor.function([value], [logp, gradient], mode=mode)
            self._calls += 1
            logp, gradient = self._function(values)
            return float(logp), np.array(gradient)


def given_pieces(
    priors: Mapping[str, Any], parameters: Parameters, defaults: list[Piece]
) -> list[Piece]:
    """A piece for every value: the prior given by its own label, or its group's, or the default."""
    groups = {
        group: np.arange(parameters.size)[parameters.slices[group]]
        for group in ("coef", "sd", "loading", "corr")
        if parameters.labels[group]
    }
    singles = {piece.label: piece for piece in defaults}
    for key, dist in priors.items():
        if key not in groups and key not in singles:
            known = [*groups, *singles]
            raise ValueError(
                f'priors has the key "{key}", which is no parameter of this model.'
                f"{suggestion(key, known)} The keys are {', '.join(known)}."
            )
        _check_dist(key, dist)
    return list(_choose(priors, parameters, groups, singles))


def _choose(
    priors: Mapping[str, Any],
    parameters: Parameters,
    groups: dict[str, np.ndarray],
    singles: dict[str, Piece],
) -> Iterator[Piece]:
    bounds = natural_bounds(parameters)
    bounds = np.where(np.abs(bounds) == MOST_CORR, np.sign(bounds), bounds)  # no cause to cut off
    covered: set[int] = set()
    for group in ("coef", "sd", "loading"):
        own = [label for label in singles if label in priors and label.startswith(f"{group}[")]
        if group in priors and not own:
            covered.update(groups[group])
            yield _piece(group, group, priors[group], groups[group], bounds)
    # The structure that each piece of correlations belongs to.
    terms = {places[-1]: term for term, places in parameters.term_places()}
    structures = {k: terms[one.places[-1]] for k, one in singles.items() if k.startswith("corr[")}
    structures |= {aux.name: aux.structure for aux in parameters.aux if aux.structure}
    ordered = {aux.name for aux in parameters.aux if aux.support == "ordered"}
    for label, default in singles.items():
        key, places = label if label in priors else label.partition("[")[0], default.places
        if places[0] in covered:
            continue
        if key not in priors:
            yield default
        elif label in structures and (structures[label].pairs or _is_lkj(priors[key])):
            yield lkj_piece(structures[label], places, _lkj_eta(key, priors[key]), label)
        else:
            yield _piece(key, label, priors[key], places, bounds, ordered=label in ordered)


def _is_random(variables: Any) -> bool:
    return any(isinstance(v.type, RandomType) for v in ancestors(variables))


def _check_dist(key: str, dist: Any) -> None:
    remedy = "Give a distribution made with .dist, such as pm.Normal.dist(0, 1)."
    if not isinstance(dist, pt.TensorVariable) or not _is_random([dist]):
        raise ValueError(
            f'priors["{key}"] is {dist!r}, not a PyMC distribution with a density. {remedy}'
        )
    try:
        check_dist_not_registered(dist)
    except ValueError:
        raise ValueError(f'priors["{key}"] is a variable of a PyMC model. {remedy}') from None
    if not dist.dtype.startswith("float"):
        raise ValueError(f'priors["{key}"] is discrete, but the parameter is not. {remedy}')


def _parameters(key: str, dist: Any) -> list[np.ndarray]:
    if not hasattr(dist.owner.op, "dist_params"):
        return []
    own = dist.owner.op.dist_params(dist.owner)
    nested = not isinstance(dist.owner.op, pt.random.op.RandomVariable)
    if _is_random(own):
        if nested:  # a mixture or a truncation, whose parts are distributions
            return []
        raise ValueError(
            f'priors["{key}"] has a parameter that is itself random. For a hierarchical prior, '
            "use pmglmm.RandomIntercept in a PyMC model of your own."
        )
    values = [np.squeeze(value) for value in evaluate(list(own))] if own else []
    if any(np.isnan(value).any() for value in values):
        raise ValueError(f'priors["{key}"] has NaN among its parameters. Give numbers.')
    return values


def _text(name: str, values: list[np.ndarray]) -> str:
    if name in AS_WRITTEN:
        values = AS_WRITTEN[name](*values)
    options: dict[str, Any] = {"formatter": {"all": "{:.3g}".format}, "threshold": MOST_SHOWN}
    shown = (np.array2string(np.asarray(value), **options) for value in values)
    return f"{name}({', '.join(shown)})".replace("\n", "") if values else name


def _is_lkj(dist: Any) -> bool:
    return "lkjcorr" in f"{distribution_name(dist)} {dist.owner.op}".lower()


def _lkj_eta(key: str, dist: Any) -> float:
    if not _is_lkj(dist):
        raise ValueError(f'priors["{key}"] must be pm.LKJCorr.dist(n=..., eta=...).')
    return float(evaluate(dist.owner.op.dist_params(dist.owner)[-1]).item())


def _support(key: str, dist: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where PyMC's own transform sends the ends of the real line."""
    transform = _default_transform(dist.owner.op, dist)
    if transform is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    if transform.name not in ("log", "logodds", "interval", "log_exp_m1"):
        raise ValueError(
            f'priors["{key}"] needs the transform "{transform.name}", but only bounds are '
            "supported here. Use pmglmm.RandomIntercept in a PyMC model of your own."
        )
    far = (pt.constant(np.full(size, end), dtype="float64") for end in (-1e300, 1e300))
    ends = [transform.backward(values, *dist.owner.inputs) for values in far]
    with np.errstate(all="ignore"):
        lower, upper = np.sort(evaluate(ends), axis=0)
    return np.where(lower <= -1e300, -np.inf, lower), np.where(upper >= 1e300, np.inf, upper)


def _piece(
    key: str, label: str, dist: Any, places: np.ndarray, bounds: np.ndarray, ordered: bool = False
) -> Piece:
    values, name, size = _parameters(key, dist), distribution_name(dist), len(places)
    text = _text(name, values)
    shape = tuple(evaluate(dist.shape).tolist()) if dist.ndim else ()
    if shape and key != label:
        raise ValueError(
            f'priors["{key}"] is a vector, which cannot be combined with a prior for one of its '
            "values. Put that prior in the vector, or give the group a scalar distribution."
        )
    if shape and (shape != (size,) or (size == 1 and key not in ("coef", "sd", "loading"))):
        raise ValueError(
            f'priors["{key}"] has the shape {shape}, but is the prior of {size} here. Give a '
            "scalar distribution, or for a whole group one with a value per parameter."
        )
    (lower, upper), (least, most) = _support(key, dist, size), bounds[:, places]
    if ordered and (np.isfinite(lower) | np.isfinite(upper)).any():
        raise ValueError(f'priors["{key}"] has bounds, but thresholds need a prior that has none.')
    if ((lower < least) | (upper > most)).any() and (
        np.maximum(lower, least) < np.minimum(upper, most)
    ).all():
        dist = _truncate(key, dist, least[0], most[0])
        text += f", cut off at {least[0]:g}" + (f" and {most[0]:g}" if most[0] < np.inf else "")
    density = GivenDensity(dist)
    try:
        density(np.clip(0.5, np.maximum(lower, least), np.minimum(upper, most)))
    except (ParameterValueError, NotImplementedError) as error:
        raise ValueError(f'priors["{key}"] has no valid density: {error}') from None
    if name == "Normal" and (least == -np.inf).all():
        return Piece(
            places, label, text, (values[0], values[1]), log_constant=_orders(size, ordered)
        )
    if name == "HalfNormal" and (least == 0).all() and (most == np.inf).all():
        return Piece(places, label, text, (0.0, values[1]))
    constant, smooth = _orders(size, ordered), name in SMOOTH
    return Piece(
        places, label, text, None, density, (lower, upper), log_constant=constant, smooth=smooth
    )


def _orders(size: int, ordered: bool) -> float:
    """Sorting like values multiplies their density by the number of their orders."""
    return float(np.log(np.arange(1, size + 1)).sum()) * ordered


def _truncate(key: str, dist: Any, least: float, most: float) -> Any:
    try:
        return pm.Truncated.dist(dist, lower=least, upper=most if most < np.inf else None)
    except (NotImplementedError, ValueError):
        raise ValueError(
            f'priors["{key}"] allows values that the parameter cannot take. Choose a distribution '
            f"that lies between {least:g} and {most:g}."
        ) from None
