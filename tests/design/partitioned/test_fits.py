"""Fits of Dask frames on the synchronous scheduler, against the same fits in memory."""

import pickle
import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pmglmm
from pmglmm.design.partitioned import shuffle
from pmglmm.families import BUILT_IN, FAMILIES, PROTECTED
from tests.design.partitioned.support import (
    AGREEMENT,
    assert_same_fit,
    from_parquet,
    simulate,
    with_warnings,
)
from tests.integration.crossed.support import answers

DATA = simulate()
# Under "auto", neighbours in a tile share their number of nodes, and partitions have other
# neighbours. So two fits differ by a part of the quadrature's error, whose bound is 1e-3. That
# shows where a cluster has several effects.
ADAPTIVE = 1e-5
RESPONSES = {
    "bernoulli": "y",
    "binomial": "cbind(successes, trials - successes)",
    "gaussian": "size",
    "mean_variance": "size",
    **dict.fromkeys(["gamma", "weibull", "exponential", "wald", "lognormal"], "amount"),
    "t": "I(size + amount**2)",
    "exgaussian": "I(size + 2 * amount)",
    **dict.fromkeys(["hurdle_gamma", "hurdle_lognormal", "tweedie"], "I(amount * (count > 0))"),
    **dict.fromkeys(["beta_binomial", "zero_inflated_binomial"], "cbind(count, trials)"),
    "beta": "I(amount / (1 + amount))",
    "ordered_beta": "I(np.clip(amount / 2 - 0.2, 0, 1))",
    "cumulative": "grade",
    "categorical": "grade",
}


@pytest.fixture(autouse=True)
def synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


def both(formula, data=DATA, n_parts=4, **options):
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_pandas(data, npartitions=n_parts, sort=False)
    return [pmglmm.Model(formula, one, **options) for one in (frame, data)]


def assert_same_effects(fit, expected, tolerance=ADAPTIVE):
    assert list(fit.effects) == list(expected.effects)
    for factor, frame in expected.effects.items():
        pd.testing.assert_frame_equal(fit.effects[factor], frame, rtol=0, atol=tolerance)


def test_parquet_files_give_the_fit_in_memory_on_the_default_scheduler(tmp_path):
    formula = "y ~ x + f + (1|g)"
    with dask.config.set(scheduler=None):
        model = pmglmm.Model(formula, from_parquet(DATA, tmp_path), family="bernoulli")
    expected = pmglmm.Model(formula, DATA, family="bernoulli")
    assert_same_fit(model.fit_ml(n_nodes=9), expected.fit_ml(n_nodes=9))
    assert_same_fit(model.fit_ml(), expected.fit_ml())
    assert model.fit_ml(n_threads=1).loglik == model.fit_ml(n_threads=3).loglik
    assert repr(model.fit_map()) == repr(expected.fit_map())


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(
            name, marks=[pytest.mark.slow] * ("_negative" in name or name not in PROTECTED)
        )
        for name in BUILT_IN
    ],
)
def test_every_family_has_the_same_priors_and_estimates(family):
    offset = "" if family == "categorical" else " + offset(log(time))"
    formula = f"{RESPONSES.get(family, 'count')} ~ x{offset} + (1|g)"
    model, expected = both(formula, family=family, weights="w")
    assert repr(model) == repr(expected)
    assert_same_fit(model.fit_map(n_nodes=5), expected.fit_map(n_nodes=5))
    (fit, said), (wanted, due) = with_warnings(model.fit_ml), with_warnings(expected.fit_ml)
    assert_same_fit(fit, wanted, ADAPTIVE if len(fit.sd) > 1 else AGREEMENT)
    assert (said, fit.bic) == (due, pytest.approx(wanted.bic))


@pytest.mark.slow
def test_a_registered_family_and_given_priors():
    import pymc as pm

    from tests.families.test_custom import GAMMA

    pmglmm.register_family("own", **GAMMA)
    try:
        priors = {"sd": pm.Exponential.dist(3.0)}
        model, expected = both("amount ~ x + offset(time) + (1|g)", family="own", priors=priors)
        assert repr(model) == repr(expected)
        fit, wanted = model.fit_map(), expected.fit_map()
        assert_same_fit(fit, wanted, ADAPTIVE)
        assert_same_effects(fit, wanted)
    finally:
        del FAMILIES["own"]


@pytest.mark.parametrize("terms", ["(x|g)", "(x||g)", "(1|h/g)", "(1|g) + (1|h)"])
def test_slopes_and_nesting(terms):
    model, expected = both(f"y ~ x + {terms}", family="bernoulli")
    assert_same_fit(model.fit_ml(n_nodes=5), expected.fit_ml(n_nodes=5))
    fit, wanted = model.fit_ml(), expected.fit_ml()
    assert_same_fit(fit, wanted, ADAPTIVE)
    assert_same_effects(fit, wanted)
    new = DATA.iloc[::100].assign(g=lambda rows: rows.g + 60)
    pd.testing.assert_series_equal(fit.predict(new), wanted.predict(new), atol=ADAPTIVE)


def test_a_partition_follows_the_structure_of_the_whole():
    """In most partitions the two factors have the same clusters, which would allow quadrature."""
    data = DATA.assign(h=np.maximum(DATA.g, 1))
    models = both("y ~ x + (0 + x|g) + (1|h)", data, family="bernoulli")
    fit, wanted = (model.fit_ml() for model in models)
    assert "Laplace" in fit.integration
    assert_same_fit(fit, wanted, ADAPTIVE)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("terms", ["(1|g)", "(x|g) + (1|h)"])
def test_linear_models_with_their_degrees_of_freedom(terms, reml):
    fit, wanted = (m.fit_ml(reml=reml) for m in both(f"size ~ x + f + {terms}", family="gaussian"))
    assert_same_fit(fit, wanted)
    pd.testing.assert_frame_equal(fit.contrast("x + f[b]"), wanted.contrast("x + f[b]"))


@pytest.mark.parametrize(
    ("response", "family", "correction"),
    [
        ("y", "bernoulli", None),
        ("y", "bernoulli", "conditional"),
        ("y", "bernoulli", "analytic"),
        ("count", "negativebinomial", None),
        ("size", "gaussian", "conditional"),
    ],
)
def test_fixed_effects(response, family, correction):
    models = both(f"{response} ~ x + f + h + (1|g)", family=family)
    (fit, said), (wanted, due) = (
        with_warnings(lambda m=m: m.fit_ml(effects="fixed", bias_correction=correction))
        for m in models
    )
    assert 'Left out: "h"' in said[0]
    assert (said, repr(fit)) == (due, repr(wanted))
    assert_same_fit(fit, wanted)
    models[0].fit_ml()  # which takes the place of what the partitions had prepared
    assert_same_effects(fit, wanted)
    pd.testing.assert_series_equal(fit.predict(DATA[:9]), wanted.predict(DATA[:9]))


def test_partitions_whose_clusters_are_all_one_sided_or_that_are_empty():
    data = DATA[DATA.g < 8].assign(y=lambda rows: rows.y * (rows.g < 2))
    models = both("y ~ x + (1|g)", data, n_parts=12, family="bernoulli")
    assert_same_fit(*(m.fit_ml(effects="fixed", bias_correction="conditional") for m in models))


def test_profile_intervals_and_predictions():
    fit, wanted = (model.fit_ml() for model in both("y ~ x + f + (1|g)", family="bernoulli"))
    assert fit.confint().method.tolist()[-1] == "profile"
    pd.testing.assert_frame_equal(fit.confint(), wanted.confint(), atol=ADAPTIVE)
    options = {"given": "population", "interval": True}
    pd.testing.assert_frame_equal(*(one.predict(DATA[:5], **options) for one in (fit, wanted)))
    assert "factors" not in vars(fit._design)  # nothing has needed the clusters' labels


def degenerate():
    rare = DATA.assign(k=(DATA.index % 200 == 0) & (DATA.y == 1))
    alike = pd.DataFrame({"g": np.repeat(np.arange(30), 4), "y": np.tile([0, 1, 1, 1], 30)})
    yield "Quasi-complete separation", "y ~ x + k + (1|g)", rare, "random"
    yield "Complete separation", "y ~ x + (1|g)", DATA.assign(y=DATA.x > 0), "random"
    yield "separated by", "y ~ x + (1|g)", DATA.assign(y=DATA.x > DATA.g / 100), "fixed"
    yield "is zero", "y ~ 1 + (1|g)", alike, "random"
    yield "single row", "y ~ x + (1|g)", DATA.assign(g=DATA.index)[:200], "random"
    yield "never varies", "y ~ 1 + (1|g)", DATA.assign(y=DATA.g % 2), "random"


@pytest.mark.parametrize("case", [*degenerate()], ids=lambda case: case[0])
def test_degenerate_fits_warn_in_the_same_words(case):
    words, formula, data, effects = case
    said, due = (
        with_warnings(lambda m=m: m.fit_ml(effects=effects))[1]
        for m in both(formula, data, family="bernoulli")
    )
    assert words in said[0]
    assert said == due


def designs():
    n, order = len(DATA), ["c", "unused", "a", "d", "b"]
    holes = DATA.assign(x=DATA.x.mask(DATA.index % 9 == 0), g=DATA.g.mask(DATA.index % 400 == 7))
    holes.loc[: n // 3, "f"] = None  # the whole of a partition
    names = DATA.g.map("c{}".format)
    yield "missing", "y ~ x + f + (1|g)", holes, {}
    yield (
        "no weight",
        "y ~ x + (1|g)",
        DATA.assign(w=DATA.w * (DATA.index > n / 2)),
        {"weights": "w"},
    )
    yield "declared", "y ~ x * f + (1|g)", DATA.assign(f=pd.Categorical(DATA.f, order)), {}
    yield "contrasts", 'y ~ relevel(f, "c") + C(w, Sum) + factor(x > 2.3) + (1|g)', DATA, {}
    yield (
        "states",
        "y ~ poly(x, 2) + bs(time, df=4) + I(w - median(w)) + scale(h) + (1|g)",
        DATA,
        {},
    )
    steps = "cut(x, quantile(x), include.lowest=TRUE) + ns(time, 2) + I(w > 1):h + I(f.codes^3)"
    yield "steps", f"y ~ {steps} + (1|g)", DATA, {}
    labels = "ordered(f) + dummy(f):x + ifelse(f == max(ordered(f)), time, 0)"
    yield "labels", f"y ~ {labels} + (1|interaction(g, I(x > 0)))", DATA, {}
    yield "aliased", "y ~ x + I(2 * x + 1) + I(0 * x) + f + (1|g)", DATA, {}
    yield "far from zero", "y ~ 0 + f + I(x + 1e5) + (1|g)", DATA, {}
    yield "text response", "y ~ x + (1|g)", DATA.assign(y=np.where(DATA.y, "Yes", "no")), {}
    yield "sorted response", "y ~ x + (1|g)", DATA.sort_values("y").astype({"y": bool}), {}
    misspelt = names.mask(DATA.index == 3, "C7 ").mask(DATA.index == n - 1, "n/a")
    yield "misspelt clusters", "y ~ x + (1|g)", DATA.assign(g=misspelt), {}
    backwards = pd.Categorical(names, sorted(set(names), reverse=True))
    yield "declared clusters", "y ~ x + (1|g)", DATA.assign(g=backwards), {}
    yield "long floats", "y ~ x + (1|g)", DATA.assign(g=DATA.g * 1e15), {}
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.g, "D")
    yield "dates", "y ~ x + (1|g)", DATA.assign(g=days), {}
    yield "same clusters twice", "y ~ x + (1|g) + (0 + x|k)", DATA.assign(k=names), {}
    shares = DATA.assign(p=DATA.successes / DATA.trials).sort_values("p", key=lambda p: p % 1)
    yield "proportions", "p ~ x + (1|g)", shares, {"family": "binomial", "weights": "trials"}
    grades = pd.Categorical(np.array(list("cad"))[DATA.grade], order[:4], ordered=True)
    graded = DATA.assign(grade=grades).sort_values("grade")
    yield "empty category", "grade ~ x + (1|g)", graded, {"family": "cumulative"}


@pytest.mark.parametrize("case", [*designs()], ids=lambda case: case[0])
def test_the_design_and_its_warnings_are_those_in_memory(case):
    _, formula, data, options = case
    (model, expected), said = with_warnings(
        lambda: both(formula, data, **{"family": "bernoulli", **options})
    )
    assert said[: len(said) // 2] == said[len(said) // 2 :]
    assert repr(model) == repr(expected)
    nodes = 5 if formula.count("|") > 1 else "auto"
    fit, wanted = model.fit_ml(n_nodes=nodes), expected.fit_ml(n_nodes=nodes)
    assert_same_fit(fit, wanted, AGREEMENT * max(1.0, wanted.coef.abs().max()))
    assert_same_effects(fit, wanted)
    new = data.dropna().iloc[-20:]
    np.testing.assert_allclose(fit.predict(new), wanted.predict(new), atol=ADAPTIVE)


def test_a_categorized_frame_may_have_columns_that_the_model_leaves_out():
    data = DATA.assign(s=DATA.g.astype(str))
    frame = dd.from_pandas(data, npartitions=4).categorize(["f", "s"])
    fits = (pmglmm.Model("size ~ x + (1|g)", d, family="gaussian").fit_ml() for d in (frame, data))
    assert_same_fit(*fits)
    with pytest.raises(ValueError, match="whole numbers"):
        pmglmm.Model("size ~ x + (1|g)", frame, family="poisson")


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("factor", ["s", "factor(s)", "h:s"])
def test_clusters_come_in_the_order_of_the_computed_frame(factor, known):
    data = DATA.sort_values("g").reset_index(drop=True)
    data["s"] = (data.g * 7 % 120).astype(str)
    data.loc[:400, "x"] = np.nan  # so that a partition without usable rows has categories
    frame = dd.from_pandas(data, npartitions=4).astype({"s": "category", "f": "category"})
    frame = frame.categorize(["s"]) if known else frame
    with pytest.warns(pmglmm.DataWarning, match="Dropped 401"):
        fit, expected = [
            pmglmm.Model(f"size ~ x + f + (1|{factor})", one, family="gaussian").fit_ml()
            for one in (frame, frame.compute())
        ]
    assert_same_fit(fit, expected)
    pd.testing.assert_frame_equal(fit.effects[factor], expected.effects[factor], atol=1e-6)


def test_single_precision_ids_warn_as_in_memory():
    data = DATA.assign(g=(DATA.g + 20_240_001).astype(np.float32))
    found, expected = (
        with_warnings(lambda one=one: pmglmm.Model("y ~ (1|g)", one, family="bernoulli"))[1]
        for one in (dd.from_pandas(data, npartitions=3), data)
    )
    assert found == expected
    assert "1,500 very long" in found[0]


def test_files_that_differ_in_their_categories_and_types(tmp_path):
    for i, rows in enumerate(np.array_split(np.arange(len(DATA)), 3)):
        part = DATA.iloc[rows].astype({"f": "category", "g": float if i else int})
        part.to_parquet(tmp_path / f"{i}.parquet")
    frame = dd.from_map(pd.read_parquet, sorted(tmp_path.iterdir()), enforce_metadata=False)
    frame = frame.assign(f=frame.f.cat.as_unknown())
    models = (
        pmglmm.Model("y ~ f + (1|g)", d, family="bernoulli") for d in (frame, frame.compute())
    )
    fit, wanted = (model.fit_ml(n_nodes=5) for model in models)
    assert_same_fit(fit, wanted)
    assert_same_effects(fit, wanted)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (
            pd.Categorical(["lo", "mid", "hi"], ["lo", "mid", "hi"], True),
            "differ between partitions",
        ),
        ([1, 2, 3], "categories in some partitions and numbers in others"),
    ],
)
def test_partitions_that_disagree_on_a_column_are_refused(other, words):
    columns = [pd.Categorical(["lo", "hi", "hi"], ["lo", "hi"], ordered=True), other]
    parts = [pd.DataFrame({"y": column, "g": [1, 2, 3]}) for column in columns]
    frame = dd.from_map(pd.DataFrame.copy, parts, meta=parts[0][:0], enforce_metadata=False)
    with pytest.raises(ValueError, match=words):
        pmglmm.Model("y ~ 1 + (1|g)", frame, family="cumulative")


def faults():
    late = DATA.index > 700
    yield "y ~ z + (1|g)", DATA, {}
    yield "count ~ x + (1|g)", DATA, {}
    yield "y ~ x + (1|g)", DATA.assign(x=DATA.x.mask(late & (DATA.w == 1), np.inf)), {}
    yield "y ~ x + (1|g)", DATA.assign(x=DATA.x.round(1).astype(str)), {}
    yield "y ~ x + (1|g)", DATA.assign(x=np.nan), {}
    yield "y ~ x + (1|g)", DATA.assign(y=1), {}
    yield "y ~ x + (1|g)", DATA.assign(g=3), {}
    yield "y ~ x + (1|g)", DATA[:0], {}
    yield "y ~ x + (1|g)", DATA.assign(w=-1.0 * late), {"weights": "w"}
    yield "f ~ x + (1|g)", DATA, {}
    yield "y ~ factor(x) + (1|g)", DATA, {}
    yield 'y ~ relevel(f, "e") + (1|g)', DATA, {}
    yield "y ~ x + (I(0 * x)|g)", DATA, {}
    yield "grade ~ x + (x|g)", DATA, {"family": "categorical"}


@pytest.mark.parametrize(("formula", "data", "options"), [*faults()])
def test_bad_input_gets_the_same_error(formula, data, options):
    messages = []
    for one in (dd.from_pandas(data, npartitions=4), data):
        with pytest.raises(ValueError) as caught:  # noqa: PT011
            pmglmm.Model(formula, one, **{"family": "bernoulli", **options})
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_an_error_in_a_vast_frame_is_that_of_one_partition(monkeypatch):
    monkeypatch.setattr("pmglmm.design.partitioned.build.MOST_RECOUNTED", 100)
    with pytest.raises(ValueError, match=r"needs a response of 0 or 1.*Other partitions may"):
        both("count ~ x + (1|g)", family="bernoulli")


@pytest.mark.parametrize(
    ("formula", "weights", "words"),
    [
        ("y ~ x + (1|g) + (1|f)", None, '"g" and "f" are crossed'),
        ("y ~ x + (1|h) + (1|h:f) + (1|g)", None, "are crossed"),
        ("y ~ x", None, "no cluster term"),
        ("y ~ np.cumsum(x) + (1|g)", None, "depends on other rows"),
        ("y ~ x + (1|g)", DATA.w, "name of a column"),
    ],
)
def test_what_cannot_be_split_is_refused(formula, weights, words):
    with pytest.raises(ValueError, match=words):
        both(formula, family="bernoulli", weights=weights)


def test_an_outline_has_the_moments_of_the_rows_and_none_of_the_rows():
    model, _ = both("size ~ x + (x|g)", family="gaussian", weights="w")
    outline, z = model._design.outline, np.column_stack([np.ones(len(DATA)), DATA.x])
    (term,), response = outline.terms, outline.response
    sizes = DATA.g.value_counts()
    assert (outline.n_rows, term.n_clusters, term.largest) == (len(DATA), len(sizes), sizes.max())
    assert response.total_weight == DATA.w.sum()
    assert response.spread == pytest.approx(np.repeat(DATA["size"], DATA.w).std(ddof=0))
    np.testing.assert_allclose(outline.predictors[0].x_means, z.mean(axis=0))
    np.testing.assert_allclose(term.z_products, z.T @ z / len(z))
    for rows in (outline.x, response.y, response.weights, term.z, term.codes, term.labels):
        with pytest.raises(ValueError, match="needs the rows"):
            np.asarray(rows)


def test_whatever_needs_rows_says_so():
    model = both("successes ~ x + (1|g)", family="poisson")[0]
    fit = model.fit_ml()
    calls = [
        *(fit.predict, fit.simulate, fit.residuals, fit.marginal_effects, fit.icc),
        *(fit.population_coef, fit.test_overdispersion, fit.power, fit.plot_diagnostics),
        *(model.test_clustering, model.test_effects),
        lambda: fit.predict(DATA, interval=True),
        lambda: fit.confint(method="bootstrap"),
        lambda: model.fit_ml(approximation="complete"),
        lambda: model.fit_ml(effects="fixed").robust(),
        lambda: pmglmm.anova(fit, fit),
        lambda: pmglmm.plot_effects(fit),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"needs the rows.*data\.compute\(\)"):
            call()


def test_a_pickle_prints_and_predicts_without_the_partitions():
    model, expected = both("y ~ x + f + (1|g)", family="bernoulli")
    fit = model.fit_ml()
    copy = pickle.loads(pickle.dumps(fit))
    assert repr(copy) == repr(expected.fit_ml())
    assert copy.predict(DATA[:3], given="typical").equals(fit.predict(DATA[:3], given="typical"))
    with pytest.raises(ValueError, match="a pickle does not hold them"):
        copy.confint()
    wanted = fit.predict(DATA[:3])
    assert pickle.loads(pickle.dumps(fit)).predict(DATA[:3]).equals(wanted)


def test_the_independence_sampler_gives_the_same_draws():
    options = {"draws": 300, "chains": 2, "random_seed": 1, "progressbar": False}
    model, expected = both("y ~ x + (1|g)", family="bernoulli")
    idata, wanted = (m.sample(method="independence", **options) for m in (model, expected))
    np.testing.assert_allclose(idata.posterior["sd"], wanted.posterior["sd"], atol=ADAPTIVE)
    calls = [model.sample, model.to_pymc, lambda: model.predict(idata, DATA)]
    for call in (*calls, lambda: pmglmm.recover_effects(idata, model=model)):
        with pytest.raises(ValueError, match="needs the rows"):
            call()


@pytest.mark.parametrize("n_parts", [1, 3, 7, 11])
def test_the_shuffle_keeps_every_row_and_their_order_over_several_hops(n_parts, monkeypatch):
    monkeypatch.setattr(shuffle, "MOST_PIECES", 3)
    keys = np.random.default_rng(0).integers(0, 50, 400).astype(np.uint64)
    pieces = np.array_split(np.arange(400), n_parts)
    tasks = [dask.delayed(dict)(key=keys[rows], row=rows) for rows in pieces]
    for i, found in enumerate(dask.compute(*shuffle.shuffle(tasks))):
        np.testing.assert_array_equal(found["row"], np.flatnonzero(keys % n_parts == i))


def test_laplaces_bias_is_measured_as_in_memory():
    data = answers(800, 3, 2)
    data["y"] |= (data.school % 2 == 0) & (data.x > 0)
    options = {"draws": 30, "tune": 100, "chains": 1, "random_seed": 1, "progressbar": False}

    def biases(model):
        _, messages = with_warnings(
            lambda: (model.fit_ml(), model.sample(method="independence", **options))
        )
        return [float(re.findall(r"\d\.\d", one)[0]) for one in messages if "biased here" in one]

    formula = "y ~ x + (1|person) + (0 + x|school)"
    found, wanted = map(biases, both(formula, data, 2, family="bernoulli"))
    assert len(wanted) == 2
    assert found == pytest.approx(wanted, abs=0.11)
