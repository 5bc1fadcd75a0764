"""Repeat the simulations of Broström and Holmberg, and print them beside theirs as Markdown.

Usage: python scripts/brostrom_holmberg.py [--fits N] [--tests N]

The published numbers are from the tables in the source of their paper, "Generalised linear models
with clustered data: fixed and random effects models with glmmML" (2011). A star marks a
difference of more than three Monte Carlo errors, theirs and ours together.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import erfc, expit, logit

import pmglmm

THETA, SLOPE = 0.85, 1.0  # the chance of an event at a zero effect and predictor; its coefficient
THEIR_FITS, THEIR_TESTS = 150, 1000
N_REPLICATES, LEVEL, FAR = 199, 0.05, 3.0
ESTIMATORS = {"fixed": {"effects": "fixed"}, "Laplace": {"n_nodes": 1}, "8 nodes": {"n_nodes": 8}}

# (covariate, variance, cluster size, clusters): per estimator, the bias and RMSE of theta, and
# then those of the slope.
ESTIMATES = {
    (None, 0, 2, 40): [(-0.00608, 0.03785), (0.02126, 0.06370), (0.01256, 0.04857)],
    (None, 0, 2, 100): [(0.00083, 0.02524), (0.01928, 0.04813), (0.01196, 0.03517)],
    (None, 0, 5, 40): [(0.00230, 0.02486), (0.00716, 0.02654), (0.00685, 0.02626)],
    (None, 0, 5, 100): [(-0.00343, 0.01793), (0.00132, 0.01894), (0.00095, 0.01859)],
    (None, 2, 2, 40): [(-0.06758, 0.08569), (0.01840, 0.09213), (0.00562, 0.07353)],
    (None, 2, 2, 100): [(-0.05977, 0.06790), (0.01468, 0.06466), (0.00598, 0.04593)],
    (None, 2, 5, 40): [(-0.07183, 0.08557), (-0.00773, 0.05207), (-0.00827, 0.04994)],
    (None, 2, 5, 100): [(-0.06996, 0.07390), (-0.00263, 0.02990), (-0.00252, 0.02885)],
    ("binary", 0, 2, 100): [
        (0.04607, 0.05084, 3.16596, 6.66285),
        (0.05247, 0.08735, 1.17481, 2.60386),
        (0.01914, 0.04375, 0.18482, 0.85635),
    ],
    ("binary", 0, 5, 500): [
        (0.04463, 0.04504, 0.24669, 0.32428),
        (0.00441, 0.01198, 0.00636, 0.14520),
        (0.00321, 0.01091, 0.00492, 0.14483),
    ],
    ("uniform", 0, 2, 100): [
        (-0.01300, 0.02896, 1.16805, 1.87843),
        (0.01592, 0.04256, 0.06231, 0.56353),
        (0.01300, 0.03715, 0.02973, 0.45861),
    ],
    ("uniform", 0, 5, 500): [
        (-0.01377, 0.01578, 0.26786, 0.30993),
        (0.00300, 0.00926, 0.00413, 0.10483),
        (0.00290, 0.00917, 0.00416, 0.10491),
    ],
    ("binary", 2, 2, 100): [
        (-0.01253, 0.02822, 2.56887, 6.43923),
        (0.02783, 0.08395, 0.66964, 2.29844),
        (-0.00373, 0.05243, 0.18694, 0.94111),
    ],
    ("binary", 2, 5, 500): [
        (-0.01264, 0.01516, 0.25807, 0.31410),
        (0.00355, 0.01593, -0.01677, 0.12653),
        (0.00161, 0.01483, -0.00249, 0.12775),
    ],
    ("uniform", 2, 2, 100): [
        (-0.07437, 0.08134, 1.11189, 1.52533),
        (-0.00164, 0.05936, 0.05326, 0.67810),
        (-0.00402, 0.04640, 0.00127, 0.40519),
    ],
    ("uniform", 2, 5, 500): [
        (-0.07471, 0.07537, 0.27501, 0.30797),
        (-0.00139, 0.01189, -0.01094, 0.10169),
        (-0.00031, 0.01155, 0.00140, 0.10235),
    ],
}
# (cluster size, sd) in 100 clusters: the percentages rejected by their Wald test of a random
# effect, and by the bootstrap with fixed effects.
POWERS = {
    (2, 0.0): (2.5, 3.6),
    (2, 0.5): (7.5, 9.8),
    (2, 1.0): (37.0, 43.3),
    (5, 0.0): (8.9, 3.2),
    (5, 0.5): (55.5, 37.4),
    (5, 1.0): (100.0, 99.4),
    (10, 0.0): (6.7, 3.3),
    (10, 0.5): (92.2, 77.5),
    (10, 1.0): (100.0, 99.4),
}


def simulate(rng, covariate, intercept, sd, size, n_clusters):
    """A model, and the mean of its response."""
    g = np.repeat(np.arange(n_clusters), size)
    x = np.zeros(len(g))
    if covariate:
        x = rng.integers(0, 2, len(g)) if covariate == "binary" else rng.uniform(-1, 1, len(g))
    y = rng.binomial(1, expit(intercept + SLOPE * x + rng.normal(0, sd, n_clusters)[g]))
    formula = f"y ~ {'x' if covariate else '1'} + (1|g)"
    frame = pd.DataFrame({"y": y, "x": x, "g": g})
    return pmglmm.Model(formula, frame, family="bernoulli"), y.mean()


def errors(model, mean, covariate):
    """Per estimator, those of theta and of the slope. Their fixed-effects theta is the mean."""
    found = []
    for name, options in ESTIMATORS.items():
        coef = model.fit_ml(**options).coef if covariate or name != "fixed" else {}
        theta = mean if name == "fixed" else expit(coef["Intercept"])
        found.append([theta - THETA, coef.get("x", np.nan) - SLOPE])
    return found


def beside(ours, theirs, error, digits):
    return f"{ours:.{digits}f} ({theirs:.{digits}f}){'*' * bool(abs(ours - theirs) > FAR * error)}"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def estimation_table(rng, n, with_covariate):
    figures = ["θ bias", "θ RMSE"] + ["Slope bias", "Slope RMSE"] * with_covariate
    header(*["Covariate"] * with_covariate, "Variance", "Clusters", "Estimator", *figures)
    both = np.sqrt(1 / n + 1 / THEIR_FITS)
    for (covariate, variance, size, n_clusters), published in ESTIMATES.items():
        if bool(covariate) != with_covariate:
            continue
        design = (covariate, logit(THETA), variance**0.5, size, n_clusters)
        found = np.array([errors(*simulate(rng, *design), covariate) for _ in range(n)])
        for name, ours, theirs in zip(ESTIMATORS, found.transpose(1, 2, 0), published, strict=True):
            cells = []
            for error, bias, rmse in zip(ours, theirs[::2], theirs[1::2], strict=False):
                root = np.sqrt(np.mean(error**2))
                cells.append(beside(error.mean(), bias, both * error.std(), 3))
                cells.append(beside(root, rmse, both * np.std(error**2) / (2 * root), 3))
            row(*[covariate] * with_covariate, variance, f"{n_clusters} of {size}", name, *cells)


def rejections(rng, model):
    """By their Wald test of Laplace's `sd`, whose p-value is doubled; the bootstrap; the LRT."""
    sd = pmglmm.compare_estimates({"Laplace": model.fit_ml(n_nodes=1)}).table.iloc[-1]
    wald = 2 * erfc(sd["estimate"] / sd["se"] / np.sqrt(2))
    options = {"n_replicates": N_REPLICATES, "n_threads": 1, "progressbar": False}
    fixed = model.test_clustering(method="bootstrap", effects="fixed", random_seed=rng, **options)
    return wald <= LEVEL, fixed.p_value <= LEVEL, model.test_clustering().p_value <= LEVEL


def power_table(rng, n):
    """The paper states an intercept of logit(THETA), but its powers fit smaller ones better."""
    intercepts = (logit(THETA), THETA, 0.0)
    tests = ("Wald", "Fixed", "LRT")
    header("Size", "sd", *(f"{test} at {at:.3g}" for at in intercepts for test in tests))
    for (size, sd), published in POWERS.items():
        cells = []
        for intercept in intercepts:
            models = (simulate(rng, None, intercept, sd, size, 100)[0] for _ in range(n))
            *shared, lrt = 100 * np.mean([rejections(rng, model) for model in models], axis=0)
            for ours, theirs in zip(shared, published, strict=True):
                pooled = (n * ours + THEIR_TESTS * theirs) / (n + THEIR_TESTS)
                error = np.sqrt(pooled * (100 - pooled) * (1 / n + 1 / THEIR_TESTS))
                cells.append(beside(ours, theirs, error, 1))
            cells.append(f"{lrt:.1f}")
        row(size, sd, *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=300, help="data sets per row of estimates")
    parser.add_argument("--tests", type=int, default=400, help="data sets per power")
    arguments = parser.parse_args()
    # An sd of zero and infinite estimates are common here, and the published figures count them.
    warnings.simplefilter("ignore", pmglmm.PmglmmWarning)
    estimation_table(np.random.default_rng(1), arguments.fits, with_covariate=False)
    estimation_table(np.random.default_rng(2), arguments.fits, with_covariate=True)
    power_table(np.random.default_rng(3), arguments.tests)


if __name__ == "__main__":
    main()
