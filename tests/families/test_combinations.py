"""Every cell of the manual's table of family by structure by estimator."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import pmglmm
from pmglmm.families import BUILT_IN, PROTECTED, get_family
from tests.families.distributions import DISTRIBUTIONS

MANUAL = (Path(__file__).parents[2] / "docs" / "families.md").read_text(encoding="utf-8")
SECTION = MANUAL.partition("## What goes with what")[2].partition("\n## ")[0]
ROWS = dict(re.findall(r"^\| `(?!family)(\w+)` \|(.*)\|$", SECTION, re.M))
STRUCTURES = ["(1|g)", "(x|g)", "(1|a/g)", "(1|g) + (1|h)"]
AUX = {"sigma": [0.7], "alpha": [3.0], "psi": [0.7], "threshold": [0.3, 1.5], "kappa": [0.2]}
SLOPE = 0.6


def simulated(name):
    """Effects of every structure at once, so that each has something to find."""
    rng, row = np.random.default_rng(3), np.arange(160)
    data = {"g": row // 10, "a": row // 20, "h": row % 10, "x": rng.normal(size=160)}
    effects = sum(rng.normal(0, 0.5, 16)[data[factor]] for factor in "gah")
    eta = 0.8 + effects + (SLOPE + rng.normal(0, 0.3, 16)[data["g"]]) * data["x"]
    source = {"categorical": "cumulative", "mean_variance": "gaussian"}.get(name, name)
    family = get_family(source).for_levels(tuple("abc"))
    if name in PROTECTED:
        aux = np.array([value for parameter in family.aux for value in AUX[parameter.name]])
    else:
        aux = np.array(DISTRIBUTIONS[name][0])
    columns = {"trials": np.full(160, 4)} if family.takes_trials else {}
    return data | {"y": family.sample(rng, eta, aux, **columns)}


def test_the_table_has_every_built_in_family():
    assert set(ROWS) == set(BUILT_IN)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in PROTECTED)) for name in ROWS],
)
def test_a_cell_works_as_listed_and_the_rest_raises(name, structure):
    cell = ROWS[name].split("|")[STRUCTURES.index(structure)]
    formula = f"{'cbind(y, 4 - y)' if 'binomial' in name.split('_') else 'y'} ~ x + {structure}"

    def model():
        return pmglmm.Model(formula, simulated(name), family=name)

    def slope(fit):
        assert fit.converged
        return fit.coef.iloc[-1], fit.se.iloc[-1]

    def sample():
        options = {"draws": 6, "tune": 0, "chains": 1, "progressbar": False, "random_seed": 0}
        draws = model().sample(method="independence", **options)["posterior"]["coef"]
        return float(draws[..., -1].mean()), slope(model().fit_map())[1]

    estimators = [
        ("All", lambda: slope(model().fit_ml())),
        ("All", sample),
        ("fixed", lambda: slope(model().fit_ml(effects="fixed"))),
        ("REML", lambda: slope(model().fit_ml(reml=True))),
    ]
    with warnings.catch_warnings():
        # So few clusters put some estimates on a boundary, and six draws are no posterior.
        warnings.simplefilter("ignore", pmglmm.DegenerateFitWarning)
        warnings.simplefilter("ignore", pmglmm.ConvergenceWarning)
        for word, run in estimators:
            if word in cell:
                estimate, se = run()
                assert se < 0.5
                assert abs(estimate - SLOPE) < 0.25 + 3 * se
            else:
                with pytest.raises(ValueError, match=r"needs|does not serve"):
                    run()
