import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmglmm
from tests.inference.support import quietly

QUIET = {"random_seed": 1, "progressbar": False}
TRUTH = {"Intercept": 0.0, "arm": 1.0, "sd": 0.6, "sigma": 1.0}


def trial(n_clinics, size=8):
    clinic = np.repeat(np.arange(n_clinics), size)
    return pd.DataFrame({"clinic": clinic, "arm": clinic % 2, "y": np.arange(len(clinic)) % 2})


def planned(family="gaussian", data=None, terms="(1|clinic)"):
    return pmglmm.Model(f"y ~ arm + {terms}", trial(10) if data is None else data, family=family)


def exact_power(n_clinics, size=8):
    """Of the t test of the clinics' means."""
    shift, df = 1 / np.sqrt((0.6**2 + 1 / size) * 4 / n_clinics), n_clinics - 2
    return stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, shift**2)


def test_a_curve_over_clusters_has_the_power_of_the_t_test():
    curve = planned().power(values=TRUTH, sizes=[6, 20], n_replicates=200, **QUIET)
    assert curve.index.names == ["size", "term"]
    for n, row in curve.xs("arm", level="term").iterrows():
        assert row.power == pytest.approx(exact_power(n), abs=3 * row.se)


def test_a_function_gives_the_design_at_each_size():
    options = {"values": TRUTH, "n_replicates": 20, **QUIET}
    curve = planned().power(lambda size: trial(10, size).drop(columns="y"), sizes=[3], **options)
    pd.testing.assert_frame_equal(
        curve.loc[3], planned(data=trial(10, 3)).power(**options), check_names=False
    )


def test_copies_of_a_cluster_have_copies_of_those_within_it():
    def nested(n):
        return trial(n).assign(ward=np.arange(8 * n) // 4, arm=np.repeat([0, 1], 4 * n))

    model = planned(data=nested(4), terms="(1|clinic) + (1|ward)")
    options = {"values": TRUTH, "n_replicates": 20, **QUIET}
    copied = model.power(sizes={"clinic": [12]}, **options)
    pd.testing.assert_frame_equal(copied, model.power(nested, sizes=[12], **options))
    with pytest.raises(ValueError, match="which factor"):
        model.power(sizes=[12], **options)


def test_walds_test_warns_with_few_clusters_only():
    model, values = planned("bernoulli"), {"coef": [0, 1], "sd": 0.5}
    options = {"values": values, "n_replicates": 2, "test": "wald", **QUIET}
    with pytest.warns(pmglmm.AccuracyWarning, match='"arm" does not hold its size'):
        model.power(**options)
    model.power(sizes=[40], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": {"arm": 1}}, "values lacks.*sigma"),
        ({"values": TRUTH | {"coef": [1, 2, 3]}}, "one for each"),
        ({"values": [1]}, "must be a dict"),
        ({"sizes": 20}, "must list"),
        ({"sizes": [1]}, "from 2"),
        ({"sizes": [10**12]}, "from 2"),
        ({"sizes": {"ward": [4]}}, "not known"),
        ({"new_data": trial}, "must list"),
        ({"test": "t"}, "not known"),
    ],
)
def test_a_bad_plan_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        planned().power(**{"values": TRUTH} | options)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.3, 1.0])
@pytest.mark.parametrize("family", ["bernoulli", "poisson", "gaussian"])
def test_the_small_sample_test_holds_its_size(family, sd):
    model, values = planned(family, trial(10, 20)), {"coef": 0, "sd": sd, "aux": 1}
    size = {
        test: quietly(model.power, values=values, test=test, n_replicates=2000, **QUIET).power.arm
        for test in ("wald", "small_sample")
    }
    print(family, sd, size)
    assert size["small_sample"] < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 2000)
