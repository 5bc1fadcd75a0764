"""The public way to add a family, and to check one."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import check_choice
from pmglmm.core.parameters import Aux
from pmglmm.families import FAMILIES, PROTECTED, Family, get_family
from pmglmm.families.custom.checks import Finding, compare, compare_given, draw_faults
from pmglmm.families.custom.registered import USUAL, Definition, Registered, family_class, pack
from pmglmm.parallel.workers import generator

Function = Callable[..., Any]

N_POINTS = 320
SCORE_COPIES = 30  # of those points, to test that scores average zero
USUAL_ETA = np.linspace(-2.0, 2.0, 20)

RESERVED = ("coef", "sd", "corr", "aux")


def register_family(
    name: str,
    *,
    link: str,
    log_density: Function,
    derivatives: Function | None = None,
    in_support: Function | None = None,
    mean: Function | None = None,
    sample: Function | None = None,
    aux: Mapping[str, str] | None = None,
    aux_derivatives: Function | None = None,
    variance: Function | None = None,
    cdf: Function | None = None,
    discrete: bool = False,
) -> None:
    """Make `family=name` available. `link`, `log_density` and any `aux` are enough to fit.

    `aux` maps the family's own parameters to "real", "positive" or "unit". They follow `eta` as
    arguments, in that order. `link` names the link that the functions have built in.
    `discrete` says that the response is a whole number.

    - `log_density(y, eta, *aux)` has all its constants. It is differentiated and compiled, so it
      may use only what docs/families.md lists.
    - `mean(eta, *aux)` serves prediction, `sample(rng, eta, *aux)` simulation, and
      `variance(eta, *aux)` and `cdf(y, eta, *aux)` residuals. They are functions of arrays.
    - `in_support(y)` says which responses are possible: by default, those of finite log-density.
    - `derivatives(y, eta, *aux)` and `aux_derivatives(y, eta, *aux)` are only checked against the
      derived ones. The first returns three derivatives in `eta`. The second returns a triple per
      parameter: the derivatives in it of the log-density and of its first two in `eta`.
    """
    for argument, value in (("name", name), ("link", link)):
        if not (isinstance(value, str) and value):
            raise ValueError(f"{argument} must be a word, as text, not {value!r}.")
    if name in PROTECTED:
        raise ValueError(f'family="{name}" is built in. Choose another name for yours.')
    parameters = _read_aux(aux)
    if aux_derivatives is not None and not parameters:
        raise ValueError("aux_derivatives needs aux. Name the parameters there, or leave it out.")
    functions = {
        "log_density": log_density,
        "derivatives": derivatives,
        "aux_derivatives": aux_derivatives,
        "in_support": in_support,
        "mean": mean,
        "sample": sample,
        "variance": variance,
        "cdf": cdf,
    }
    for argument, function in functions.items():
        if not (callable(function) or (function is None and argument != "log_density")):
            raise ValueError(f"{argument} must be a function, not {function!r}.")

    kind = family_class(pack(Definition(name, link, parameters, bool(discrete), functions)))
    usual = np.array([USUAL[parameter.support] for parameter in parameters])
    _check(kind(link), USUAL_ETA, usual, np.random.default_rng(0), thorough=False)
    FAMILIES[name] = kind


def check_family(
    name: str,
    *,
    link: str | None = None,
    eta: Any = None,
    aux: Mapping[str, Any] | None = None,
    random_seed: Any = 0,
) -> pd.Series:
    """Test a family on its own draws at these values of `eta` and `aux`, or at moderate ones.

    Each derivative is compared with differences, and each compiled result with NumPy's. Raises
    a ValueError that says which is wrong. Otherwise returns the largest error of each.
    """
    if not isinstance(aux, Mapping | None):
        raise ValueError('aux must be a dict of values, such as aux={"alpha": 2.0}.')
    family, given = get_family(name, link), dict(aux or {})
    given = dict(family.usual_aux) | given
    family.need_one_predictor("check_family", "Name a family with one predictor.")
    if family.ordered:
        given.setdefault("threshold", [-1.0, 1.0])
        family = family.for_levels(tuple(map(str, range(np.size(given["threshold"]) + 1))))
    for key in given:
        check_choice("aux", key, (parameter.name for parameter in family.aux), f' for "{name}"')
    parts = [np.ravel(given[p.name] if p.name in given else USUAL[p.support]) for p in family.aux]
    values = np.concatenate([np.empty(0), *parts])
    points = _usual_eta(family) if eta is None else np.asarray(eta, dtype=float).ravel()
    if len(values) != len(family.aux_labels) or not points.size:
        raise ValueError("Give at least one value of eta, and one number for each name in aux.")
    findings = _check(family, points, values, generator(random_seed), thorough=True)
    errors = pd.Series(
        [f.errors.max() for f in findings], [f.label for f in findings], name="error"
    )
    return errors.groupby(level=0, sort=False).max()


def _usual_eta(family: Family) -> np.ndarray:
    low, high = family.eta_range
    if low > -np.inf:
        return low + np.exp(USUAL_ETA / 2)
    return high - np.exp(USUAL_ETA / 2) if high < np.inf else USUAL_ETA


def _read_aux(aux: Mapping[str, Any] | None) -> tuple[Aux, ...]:
    if not isinstance(aux, Mapping | None):
        raise ValueError('aux must be a dict, such as aux={"kappa": "positive"}.')
    for name, support in (aux or {}).items():
        if not (isinstance(name, str) and name.isidentifier()) or name in RESERVED:
            raise ValueError(
                f"{name!r} cannot name a parameter. Use one word, other than {', '.join(RESERVED)}."
            )
        check_choice(f'aux["{name}"]', support, USUAL)
    return tuple(Aux(*item) for item in (aux or {}).items())


def _draws(
    family: Family, eta: np.ndarray, aux: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Responses with their `eta`, and whether they are a fair sample of the family."""
    if isinstance(family, Registered) and family.definition.functions["sample"] is None:
        return *family.likely_responses(rng, eta, aux), False
    eta = np.tile(eta, SCORE_COPIES)
    y = np.asarray(family.sample(rng, eta, aux), dtype=float)
    if y.shape != eta.shape:
        raise ValueError(f'sample of family="{family.name}" must draw one y for each eta.')
    inside = family.in_support(y)  # rounding may put a draw on the edge
    if inside.mean() < 0.5:
        raise ValueError(
            f'family="{family.name}" refuses most of what sample draws: it needs {family.support}.'
        )
    return y[inside], eta[inside], bool(inside.all())


def _check(
    family: Family, eta: np.ndarray, aux: np.ndarray, rng: np.random.Generator, *, thorough: bool
) -> list[Finding]:
    """Check what the user wrote, and if `thorough`, what was derived from it too."""
    n = max(N_POINTS, len(eta))
    y, eta, fair = _draws(family, np.resize(eta, n), aux, rng)
    some = y[:n], eta[:n]
    findings = list(compare(family, *some, aux)) if thorough else []
    if isinstance(family, Registered):
        findings += compare_given(family, family.given_derivatives(*some, aux), *some, aux)
    faults = [fault for finding in findings if (fault := finding.fault(*some))]
    if fair and not faults:
        faults += draw_faults(family, y, eta, aux)
    if faults:
        at = "".join(f", {k} = {value:g}" for k, value in zip(family.aux_labels, aux, strict=True))
        raise ValueError("\n- ".join([f'family="{family.name}"{at} fails its check:', *faults]))
    return findings
