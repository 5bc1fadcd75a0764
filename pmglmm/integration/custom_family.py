"""The public way to add a family, and to check one."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import check_choice
from pmglmm.core.parameters import GROUPS, Aux
from pmglmm.families import FAMILIES, Family, get_family
from pmglmm.families.registered import USUAL, Definition, Registered, family_class, pack
from pmglmm.families.vector import refuse_vectors
from pmglmm.integration.family_checks import TOLERANCE, compare, plain_values
from pmglmm.parallel.workers import generator

Function = Callable[..., Any]

N_POINTS = 320
USUAL_ETA = np.linspace(-2.0, 2.0, 20)
# The mean score of N_POINTS * SCORE_COPIES draws may be this many standard errors from zero.
SCORE_COPIES, SCORE_LIMIT = 30, 6.0


def register_family(
    name: str,
    *,
    link: str,
    log_density: Function,
    derivatives: Function,
    in_support: Function,
    mean: Function,
    sample: Function,
    aux: Mapping[str, str] | None = None,
    aux_derivatives: Function | None = None,
    variance: Function | None = None,
    cdf: Function | None = None,
    discrete: bool = False,
) -> None:
    """Make `family=name` available, once it has passed `check_family`.

    `aux` maps the family's own parameters to "real", "positive" or "unit". They follow `eta` as
    arguments, in that order. `link` names the link that the functions have built in.
    `discrete` says that the response is a whole number.

    - `log_density(y, eta, *aux)` has all its constants.
    - `derivatives(y, eta, *aux)` returns its first three derivatives in `eta`.
    - `aux_derivatives(y, eta, *aux)` returns a triple per parameter: the derivatives, in that
      parameter, of the log-density and of its first two derivatives in `eta`.
    - `in_support(y)`, `mean(eta, *aux)`, `sample(rng, eta, *aux)`, and for residuals
      `variance(eta, *aux)` and `cdf(y, eta, *aux)`, are ordinary functions of arrays.

    The first three are compiled, so they may use only what docs/adding-a-family.md lists.
    """
    for argument, value in (("name", name), ("link", link)):
        if not (isinstance(value, str) and value):
            raise ValueError(f"{argument} must be a word, as text, not {value!r}.")
    if name in FAMILIES and not issubclass(FAMILIES[name], Registered):
        raise ValueError(f'family="{name}" is built in. Choose another name for yours.')
    parameters = _read_aux(aux)
    if bool(parameters) != (aux_derivatives is not None):
        raise ValueError("aux and aux_derivatives go together. Give both, or neither.")
    required = {"log_density": log_density, "derivatives": derivatives, "in_support": in_support}
    required |= {"mean": mean, "sample": sample}
    optional = {"aux_derivatives": aux_derivatives, "variance": variance, "cdf": cdf}
    for argument, function in (required | optional).items():
        if not (callable(function) or (function is None and argument in optional)):
            raise ValueError(f"{argument} must be a function, not {function!r}.")

    definition = Definition(name, link, parameters, bool(discrete), {**required, **optional})
    kind = family_class(pack(definition))
    usual = np.array([USUAL[parameter.support] for parameter in parameters])
    _check(kind(link), USUAL_ETA, usual, np.random.default_rng(0))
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
    refuse_vectors(family, "check_family", "Name a family with one predictor.")
    if family.response_kind == "ordered":
        given.setdefault("threshold", [-1.0, 1.0])
        family = family.for_levels(tuple(map(str, range(np.size(given["threshold"]) + 1))))
    for key in given:
        check_choice("aux", key, (parameter.name for parameter in family.aux), f' for "{name}"')
    parts = [np.ravel(given[p.name] if p.name in given else USUAL[p.support]) for p in family.aux]
    values = np.concatenate([np.empty(0), *parts])
    points = USUAL_ETA if eta is None else np.asarray(eta, dtype=float).ravel()
    if len(values) != len(family.aux_labels) or not points.size:
        raise ValueError("Give at least one value of eta, and one number for each name in aux.")
    return _check(family, points, values, generator(random_seed))


def _read_aux(aux: Mapping[str, Any] | None) -> tuple[Aux, ...]:
    if not isinstance(aux, Mapping | None):
        raise ValueError('aux must be a dict, such as aux={"kappa": "positive"}.')
    for name, support in (aux or {}).items():
        if not (isinstance(name, str) and name.isidentifier()) or name in GROUPS:
            raise ValueError(
                f"{name!r} cannot name a parameter. Use one word, other than {', '.join(GROUPS)}."
            )
        check_choice(f'aux["{name}"]', support, USUAL)
    return tuple(Aux(*item) for item in (aux or {}).items())


def _check(family: Family, eta: np.ndarray, aux: np.ndarray, rng: np.random.Generator) -> pd.Series:
    n = max(N_POINTS, len(eta))
    eta = np.resize(eta, n * SCORE_COPIES)
    y = np.asarray(family.sample(rng, None, eta, aux), dtype=float)
    if y.shape != eta.shape:
        raise ValueError(f'sample of family="{family.name}" must draw one y for each eta.')
    inside = family.in_support(y, 1.0)  # rounding may put a draw on the edge
    if inside.mean() < 0.5:
        raise ValueError(f'in_support of family="{family.name}" refuses most of what sample draws.')
    y, eta = y[inside], eta[inside]
    try:
        plain = plain_values(family, y, eta, aux)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f'The formulas of family="{family.name}" fail on arrays: {error}. Each takes (y, eta, '
            "*aux). derivatives returns three values, and aux_derivatives a tuple of such triples, "
            "one per parameter. Choose between values with np.where, not with if."
        ) from error

    errors, faults = {}, []
    for finding in compare(family, y[:n], eta[:n], aux):
        worst = int(np.argmax(finding.errors))
        errors[finding.label] = finding.errors[worst]
        if errors[finding.label] > TOLERANCE:
            faults.append(
                f"- {finding.label} is {finding.found[worst]:.8g}, but by {finding.against} "
                f"{finding.expected[worst]:.8g} (at y = {y[worst]:.6g}, eta = {eta[worst]:.6g})"
            )
    if not faults and inside.all():
        # A density that sums to one has scores whose mean is zero under its own draws.
        for label, score in zip(["eta", *family.aux_labels], plain[1::3], strict=True):
            if abs(score.mean()) > SCORE_LIMIT * score.std() / np.sqrt(len(score)) + TOLERANCE:
                faults.append(
                    f"- the derivative in {label} averages {score.mean():.3g} over the draws, not "
                    f"0: the log-density lacks a term in {label}, or sample does not match it"
                )
    if faults:
        at = "".join(f", {k} = {value:g}" for k, value in zip(family.aux_labels, aux, strict=True))
        raise ValueError(
            "\n".join([f'family="{family.name}"{at} fails its check:', *faults])
            + "\nMend the first of these: each result is judged by the one before it."
        )
    return pd.Series(errors, name="error")
