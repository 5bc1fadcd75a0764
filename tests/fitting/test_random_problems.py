"""Each fit is at an independent optimum and silent, or warns for a reason that is true."""

import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import pmglmm
from tests.oracles import FAMILY_LINKS, log_probabilities, row_log_density

TOLERANCE = 2e-3  # twice what is promised of a log-likelihood


class Study(NamedTuple):
    family: str
    link: str
    codes: np.ndarray  # sorted
    x: np.ndarray  # in plain units, with the intercept
    y: np.ndarray
    trials: np.ndarray
    truth: np.ndarray  # the coefficients, and then sd
    units: np.ndarray  # from the columns of x to those that are fitted


def draw(seed):
    rng = np.random.default_rng(seed)
    family, link = FAMILY_LINKS[rng.integers(len(FAMILY_LINKS))]
    sizes = rng.integers(1, rng.choice([2, 3, 6, 6, 12, 12, 24]), rng.choice([4, 8, 15, 25, 40]))
    sizes[0] *= rng.choice([1, 1, 1, 20])
    codes = np.repeat(np.arange(len(sizes)), sizes)
    arm = (np.arange(len(sizes)) % rng.integers(2, 5) == 1)[codes]
    x = np.c_[np.ones(len(codes)), rng.normal(size=len(codes)), arm]
    truth = np.r_[rng.normal(0, 0.8, 3), rng.choice([0, rng.uniform(0, 1.5), rng.uniform(0, 8)])]
    eta = x @ truth[:3] + truth[3] * rng.normal(size=len(sizes))[codes]
    trials = rng.integers(1, rng.choice([4, 30, 2000]) if family == "binomial" else 2, len(codes))
    if family == "poisson":
        y = rng.poisson(np.exp(np.minimum(eta, 14)))
    else:
        y = rng.binomial(trials, np.exp(log_probabilities(link, eta)[0]))
    units = np.diag(np.r_[1, 10 ** rng.uniform(-6, 6, 2)])
    units[0, 1] = units[1, 1] * rng.choice([0, 1000])
    return Study(family, link, codes, x, y, trials, truth, units)


def oracle(values, study):
    """Minus the log-likelihood and its gradient, on a dense grid over each cluster's peak."""
    starts, sd = np.flatnonzero(np.diff(study.codes, prepend=-1)), values[3]
    eta, y, trials = (study.x @ values[:3])[:, None], study.y[:, None], study.trials[:, None]

    def rows(u, shift=0.0):
        return row_log_density(study.link, y, trials, eta + shift + sd * u[study.codes])

    low, high = np.full(len(starts), -14.0), np.full(len(starts), 14.0)
    for _ in range(8):
        u = np.linspace(low, high, 25, axis=1)
        joint = np.add.reduceat(rows(u), starts) - u * u / 2
        kept, step = joint > joint.max(axis=1, keepdims=True) - 22, (high - low) / 24
        low = np.where(kept, u, np.inf).min(axis=1) - step
        high = np.where(kept, u, -np.inf).max(axis=1) + step
        if kept.sum(axis=1).min() > 9:
            break
    u, step = np.linspace(low, high, int(40 + 28 * min(abs(sd), 150)), axis=1, retstep=True)
    above, below = rows(u, 1e-5), rows(u, -1e-5)
    joint = np.add.reduceat(rows(u), starts) - u * u / 2
    total = special.logsumexp(joint, axis=1)
    share = np.exp(joint - total[:, None])[study.codes]
    score = np.where(share > 0, share * (above - below), 0.0) / 2e-5
    gradient = np.r_[score.sum(axis=1) @ study.x, (score * u[study.codes]).sum()]
    return -(total + np.log(step / np.sqrt(2 * np.pi))).sum(), -gradient


def is_separated(study):
    at_top = (study.y == study.trials) & (study.family != "poisson")
    side = at_top * 1.0 - (study.y == 0)
    margins, level = study.x * side[:, None], study.x[side == 0]
    zeros = np.zeros(len(margins)), np.zeros(len(level))
    found = optimize.linprog(-margins.sum(axis=0), -margins, zeros[0], level, zeros[1], (-1, 1))
    return found.fun < -1e-7


def verdict(seed):
    """What became of a problem. A fault begins with "FAULT"."""
    study = draw(seed)
    columns = study.x @ study.units
    data = {"a": columns[:, 1], "b": columns[:, 2], "g": study.codes, "y": study.y}
    response = "cbind(y, f)" if study.family == "binomial" else "y"
    data = pd.DataFrame(data).assign(f=study.trials - study.y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            formula = f"{response} ~ a + b + (1|g)"
            fit = pmglmm.Model(formula, data, family=study.family, link=study.link).fit_ml()
        except ValueError as error:
            share = study.y if study.family == "poisson" else study.y / study.trials
            return "refused: constant response" if np.ptp(share) == 0 else f"FAULT: {error}"
    said = " ".join(str(warning.message) for warning in caught)
    if is_separated(study) != ("separation by" in said):
        return f"FAULT: wrong about separation: {said}"
    if "separation by" in said:
        return "warned: separation"
    if study.family != "poisson" and np.bincount(study.codes, study.trials).max() == 1:
        return "warned: single rows" if "single row" in said else f"FAULT: single rows: {said}"

    with np.errstate(all="ignore"):
        start = np.r_[study.truth[:3], max(study.truth[3], 0.1)]
        options = {"maxfun": 40, "ftol": 1e-8}
        bounds = [(-60, 60)] * 3 + [(0, 20)]
        best = -optimize.minimize(
            oracle, start, (study,), jac=True, bounds=bounds, options=options
        ).fun
        values = np.r_[study.units @ fit.coef, fit.sd]
        here, slope = oracle(values, study)
        further = -oracle(2 * values, study)[0] if "infinity" in said else None
    if further is not None:
        rises = min(-here, further) > best - 10 * TOLERANCE
        return "warned: infinite sd" if rises else f"FAULT: finite sd: {best + here:.4f} {said}"
    if abs(fit.loglik + here) > TOLERANCE:
        return f"FAULT: loglik is off by {fit.loglik + here:.4f} at sd {values[3]:.3g}: {said}"
    if best > fit.loglik + TOLERANCE:
        return f"FAULT: {best - fit.loglik:.4f} below the optimum at sd {values[3]:.3g}: {said}"
    if np.abs(slope[:3] @ study.units @ fit.coef_cov @ study.units.T @ slope[:3]) > TOLERANCE:
        return f"FAULT: not stationary: {said}"
    if len(caught) == 1 and "is zero" in said and values[3] == 0:
        return "warned: sd is zero"
    return f"FAULT: false alarm at sd {values[3]:.3g}: {said}" if said else "silent, at the optimum"


def test_separation_is_named_beside_clusters_of_one_row():
    assert verdict(113) == "warned: separation"


def test_a_peak_that_an_infinite_sd_beats():
    assert verdict(38) == "warned: infinite sd"


@pytest.mark.parametrize("count", [8, pytest.param(1000, marks=pytest.mark.slow)])
def test_random_problems(count):
    verdicts = [verdict(seed) for seed in range(count)]
    print("", *(f"{n:5} {kind}" for kind, n in Counter(verdicts).most_common()), sep="\n")
    assert not {seed: kind for seed, kind in enumerate(verdicts) if kind.startswith("FAULT")}
