"""Fits with two or three effects that are large, or beside a coefficient that has no estimate."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import pmglmm
from benchmarks.harness import Result, best_time

LIMIT = 5.0  # seconds, for 160 rows
LARGE = (  # the family, the number of effects, and their sd
    ("bernoulli", 2, 6.0),
    ("bernoulli", 3, 4.0),
    ("poisson", 3, 4.0),
    ("negativebinomial", 3, 4.0),
    ("hurdle_negativebinomial", 2, 4.0),
)


def fit_time(formula: str | list[str], frame: pd.DataFrame, family: str, repeats: int) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmglmm.DegenerateFitWarning)
        model = pmglmm.Model(formula, frame, family=family)
        return best_time(lambda: model.fit_ml(n_threads=1), repeats)


def respond(rng: np.random.Generator, eta: np.ndarray, family: str) -> np.ndarray:
    mean = np.exp(np.minimum(eta, 12))
    if family == "bernoulli":
        return rng.binomial(1, mean / (1 + mean))
    if family == "poisson":
        return rng.poisson(mean)
    counts = rng.negative_binomial(2, 2 / (2 + mean))
    return counts * (rng.random(len(eta)) < 0.75) if family.startswith("hurdle") else counts


def level_of_zeros() -> Result:
    rng, family = np.random.default_rng(0), "hurdle_negativebinomial"
    g, x, f = np.arange(240) // 8, rng.normal(size=240), rng.choice(list("abc"), 240)
    effects = rng.normal(size=(30, 2))[g] * [0.6, 0.4]
    y = respond(rng, 1 + effects[:, 0] + (0.3 + effects[:, 1]) * x, family) * (f != "c")
    frame = pd.DataFrame({"y": y, "x": x, "f": f, "g": g})
    ours, theirs = (
        fit_time("y ~ x + f + (x|g)", rows, family, 3) for rows in (frame, frame[f != "c"])
    )
    workload = f"{family} with (x|g), one level all zeros".replace("|", "\\|")
    return Result("fit_ml", workload, ours, "without that level", theirs, target=1 / 3)


def large_effects(family: str, n_effects: int, sd: float) -> Result:
    rng, g = np.random.default_rng(1), np.arange(160) // 8
    z = np.column_stack([np.ones(160), rng.normal(size=(160, 2))])
    effects = sd * rng.normal(size=(20, n_effects))[g]
    y = respond(rng, 0.3 * z[:, 1] + (z[:, :n_effects] * effects).sum(axis=1), family)
    frame = pd.DataFrame({"y": y, "x1": z[:, 1], "x2": z[:, 2], "g": g})
    formula = f"y ~ x1 + ({' + '.join(['x1', 'x2'][: n_effects - 1])}|g)"
    workload = f"{family}, {n_effects} effects of sd {sd:g} on 160 rows"
    return Result("fit_ml", workload, fit_time(formula, frame, family, 1), "limit", LIMIT, target=1)


def three_without_concavity() -> Result:
    rng, g = np.random.default_rng(0), np.arange(160) // 8
    x, effects = rng.normal(size=160), rng.normal(size=(20, 3))[g] * [0.6, 0.4, 0.8]
    y = respond(rng, 1 + effects[:, 0] + (0.3 + effects[:, 1]) * x, "poisson")
    frame = pd.DataFrame({"y": y * (rng.logistic(size=160) < 1 + effects[:, 2]), "x": x, "g": g})
    family = "zero_inflated_poisson"
    ours = fit_time(["y ~ x + (x|g)", "psi ~ (1|g)"], frame, family, 2)
    workload = f"{family}, a slope and an effect in psi on 160 rows"
    return Result("fit_ml", workload, ours, "limit", LIMIT, target=1)


def run() -> Iterator[Result]:
    yield level_of_zeros()
    yield three_without_concavity()
    for case in LARGE:
        yield large_effects(*case)
