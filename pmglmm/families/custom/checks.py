"""Test a family's density: against its sampler, against differences, and as compiled."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pmglmm.compiler import LANES, Kernel, Vectors, aligned
from pmglmm.compiler.expressions import Density, Expression, derivative, evaluate
from pmglmm.families.base import Family

# Of an error over 1 + the value. Differences are good to about 1e-9, and slips show from 1e-3.
TOLERANCE = 1e-6
STEPS = (1e-2, 1e-3, 1e-4, 1e-5)  # each point is judged at the one that suits it best
SCORE_LIMIT = 6.0  # standard errors by which the mean score of a family's draws may miss zero
ORDINALS = ("first", "second", "third")


class Finding(NamedTuple):
    """One of a family's results, and what it should be at each point."""

    label: str
    against: str
    found: np.ndarray
    expected: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            errors = np.abs(self.found - self.expected) / (1 + np.abs(self.expected))
        return np.where(np.isfinite(errors), errors, np.inf)

    def fault(self, y: np.ndarray, eta: np.ndarray) -> str | None:
        worst = int(np.argmax(self.errors))
        if self.errors[worst] <= TOLERANCE:
            return None
        return (
            f"{self.label} is {self.found[worst]:.8g}, but by {self.against} "
            f"{self.expected[worst]:.8g} (at y = {y[worst]:.6g}, eta = {eta[worst]:.6g})"
        )


def labels(family: Family) -> list[str]:
    """Of the rows of `plain_values`."""
    in_eta = ["the log-density", *(f"the {nth} derivative in eta" for nth in ORDINALS)]
    in_aux = (f"the derivative in {name} of {x}" for name in family.aux_labels for x in in_eta[:3])
    return [*in_eta, *in_aux]


def _results(density: Density) -> list[Expression]:
    in_eta = density.in_predictor()
    return [*in_eta, *(derivative(x, part) for part in density.aux for x in in_eta[:3])]


def plain_values(family: Family, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
    """The log-density, its three derivatives, and three more for each value of `aux`, as rows."""
    density = family.density
    return np.array(density.evaluate(_results(density), [eta], aux, {"y": y, "trials": 1.0}))


def compiled_values(family: Family, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> np.ndarray:
    """The rows of `plain_values`, from compiled code."""
    density, columns = family.density, {"y": y, "trials": np.ones(1)}
    results, inputs = _results(density), (*density.predictors, *density.aux, *density.columns)
    n_results, n_inputs = len(results), len(inputs)

    def write(given: Vectors, out: Vectors) -> None:
        for k, value in enumerate(evaluate(results, {x: given[i] for i, x in enumerate(inputs)})):
            out[k] = value

    @Kernel
    def by_tile(n: int, given: Vectors, out: Vectors) -> int:
        for j in range(n):
            write(given + j * n_inputs, out + j * n_results)
        return 0

    n = -(-len(y) // LANES)
    given, out = (aligned(n * size).reshape(n, size, LANES) for size in (n_inputs, n_results))
    for i, values in enumerate((eta, *aux, *(columns[name] for name in density.column_names))):
        given[:, i] = np.resize(values, (n, LANES))
    by_tile(n, given, out)
    return out.swapaxes(0, 1).reshape(n_results, -1)[:, : len(y)]


def _differences(moved: Callable[[float], np.ndarray], claimed: np.ndarray) -> np.ndarray:
    """Five-point derivatives of the first three rows, at the step that agrees best."""
    with np.errstate(all="ignore"):
        changes = (8 * (moved(h) - moved(-h)) - moved(2 * h) + moved(-2 * h) for h in STEPS)
        found = np.array([change[:3] / (12 * h) for change, h in zip(changes, STEPS, strict=True)])
        best = np.argmin(np.nan_to_num(np.abs(found - claimed), nan=np.inf), axis=0)
    return np.take_along_axis(found, best[None], axis=0)[0]


def compare(family: Family, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> Iterator[Finding]:
    """Each derivative against differences of the result before it, and then all as compiled."""
    plain, names = plain_values(family, y, eta, aux), labels(family)
    expected = [*_differences(lambda h: plain_values(family, y, eta + h, aux), plain[1:4])]
    supports = [parameter.support for parameter in family.aux for _ in parameter.labels]
    for i, support in enumerate(supports):
        unit = {"positive": aux[i], "unit": aux[i] * (1 - aux[i])}.get(support, 1.0)

        def moved(h: float, i: int = i, unit: float = unit) -> np.ndarray:
            return plain_values(family, y, eta, aux + h * unit * (np.arange(len(aux)) == i)) / unit

        expected += [*_differences(moved, plain[4 + 3 * i :][:3])]
    for label, found, slope in zip(names[1:], plain[1:], expected, strict=True):
        yield Finding(label, "differences", found, slope)
    for label, found, same in zip(names, compiled_values(family, y, eta, aux), plain, strict=True):
        yield Finding(f"{label}, compiled", "NumPy", found, same)


def compare_given(
    family: Family, given: dict[int, Any], y: np.ndarray, eta: np.ndarray, aux: np.ndarray
) -> Iterator[Finding]:
    """Derivatives that a user wrote, by their rows in `plain_values`, against the derived ones."""
    plain, names = plain_values(family, y, eta, aux), labels(family)
    for row, found in given.items():
        yield Finding(names[row], "differentiating log_density", found, plain[row])


def draw_faults(family: Family, y: np.ndarray, eta: np.ndarray, aux: np.ndarray) -> Iterator[str]:
    """A density that sums to one is finite at its own draws, and their scores average zero."""
    plain = plain_values(family, y, eta, aux)
    if not np.isfinite(plain[0]).all():
        bad = np.argmin(np.isfinite(plain[0]))
        yield f"the log-density is {plain[0, bad]} at the draw {y[bad]:.6g}, eta = {eta[bad]:.6g}"
        return
    for label, score in zip(["eta", *family.aux_labels], plain[1::3], strict=True):
        if abs(score.mean()) > SCORE_LIMIT * score.std() / np.sqrt(len(score)) + TOLERANCE:
            yield (
                f"the derivative in {label} averages {score.mean():.3g} over the draws, not 0: "
                f"the log-density lacks a term in {label}, or sample does not match it"
            )
