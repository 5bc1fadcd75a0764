"""A pickle of every family, structure and result, with what the release that wrote it answered.

Run this module once for each release. It uses public names only.
"""

import lzma
import os
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd

import pmglmm

FOLDER = Path(__file__).parent / "releases"
FORMULAS = {
    "transforms": "y ~ scale(x) + bs(t, df=3) + I(o - mean(o)) + offset(log(t))",
    "polynomials": "y ~ poly(x, 2) + center(t) + standardize(o) + I(t^2)",
    "splines": "y ~ cr(x, df=3) + cc(t, df=3) - 1",
    "factors": "y ~ factor(half) * x + arm + relevel(kind, 'c')",
    "contrasts": "y ~ C(kind, Sum) + C(arm, Treatment('placebo')) + C(half, contr.helmert)",
    "ordered": "y ~ dose + ordered(half) + factor(kind, levels=c('c', 'a', 'b'))",
    "booleans": "y ~ flag * x + I(t > 2) + ifelse(x > 0, t, 0)",
    "numpy": "y ~ np.log(t) + np.maximum(x, 0) + sqrt(t):kind + sin(pi * x)",
    "names": "y ~ `body mass` + factor(day) + 0",
    "aliased": "y ~ x + I(2 * x) + kind / t",
    "missing": "y ~ gappy",
}
COUNTS = ["poisson", "negativebinomial"]
COUNTS += [f"{zeros}_{count}" for zeros in ("zero_inflated", "hurdle") for count in COUNTS]
LINKS = ("logit", "probit", "cloglog")
KINSHIP = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(8), range(8))))


def case(formula, family="poisson", fit=None, **options):
    """`fit` has the arguments of `fit_ml`."""
    return formula, {"family": family, **options}, fit or {}


CASES = {
    **{name: case(f"{formula} + (1|g)") for name, formula in FORMULAS.items()},
    **{name: case("zeros ~ x + (1|g)", name) for name in COUNTS},
    **{f"bernoulli {k}": case("yes ~ x + (1|g)", "bernoulli", link=k) for k in LINKS},
    **{f"binomial {k}": case("cbind(y, 40 - y) ~ x + (1|g)", "binomial", link=k) for k in LINKS},
    **{f"cumulative {k}": case("grade ~ x + (1|g)", "cumulative", link=k) for k in LINKS},
    **{name: case("size ~ x + (1|g)", name) for name in ("gaussian", "gamma", "mean_variance")},
    "gaussian log": case("size ~ x + (1|g)", "gaussian", link="log"),
    "text response": case("answer ~ x + (1|g)", "bernoulli"),
    "proportions": case("I(y / n) ~ x + (1|g)", "binomial", weights="n"),
    "categorical": case("grade ~ x + (1|g)", "categorical"),
    "thresholds": case("grade ~ x + (1||g)", "cumulative", thresholds="cluster"),
    **{name: case("y ~ x + (1|g)", mixing=name) for name in ("logistic", "cauchy")},
    "weights": case("y ~ x + offset(o) + (1|g)", weights="w"),
    "slopes": case("y ~ x + (x|g)"),
    "uncorrelated": case("y ~ x + (x||g)"),
    "slopes of a factor": case("size ~ x + (0 + arm|g)", "gaussian"),
    "nested": case("y ~ x + (1|g/half)"),
    "interaction": case("y ~ x + (1|g:half)"),
    "crossed": case("y ~ x + (1|g) + (1|h)"),
    "reml": case("size ~ x + (x|g)", "gaussian", {"reml": True}),
    "reml crossed": case("size ~ x + (1|g) + (1|h)", "gaussian", {"reml": True}),
    "laplace": case("y ~ x + (1|g)", fit={"n_nodes": 1}),
    "nodes": case("y ~ x + (1|g)", fit={"n_nodes": 7}),
    "fixed": case("y ~ x + (1|g)", fit={"effects": "fixed"}),
    **{
        name: case("yes ~ x + (1|g)", "bernoulli", {"effects": "fixed", "bias_correction": name})
        for name in ("conditional", "analytic")
    },
    **{
        name: case("yes ~ x + (1|g)", "bernoulli", {"approximation": name})
        for name in ("complete", "fourth_order", "solomon_cox", "joint_mode")
    },
    **{
        name: case("size ~ x + (1|g)", name)
        for name in ("t", "exgaussian", "lognormal", "weibull", "exponential", "wald")
    },
    **{
        name: case("I(zeros * t) ~ x + (1|g)", name)
        for name in ("tweedie", "hurdle_gamma", "hurdle_lognormal")
    },
    **{
        name: case("cbind(zeros, 40 - zeros) ~ x + (1|g)", name)
        for name in ("beta_binomial", "zero_inflated_binomial")
    },
    "negativebinomial1": case("zeros ~ x + (1|g)", "negativebinomial1", link="sqrt"),
    "beta": case("I(size / 8) ~ x + (1|g)", "beta", link="cauchit"),
    "ordered_beta": case("I(pmin(zeros / 8, 1)) ~ x + (1|g)", "ordered_beta"),
    "equidistant": case("grade ~ x + (1|g)", "cumulative", thresholds="equidistant"),
    "formulas": case(["zeros ~ x + (1|p|g)", "psi ~ t + (1|p|g)"], "zero_inflated_poisson"),
    "limits": case("truncated(Surv(size, flag), lb=0.5) ~ x + (1|g)", "weibull"),
    "cluster weights": case("y ~ x + (1|h)", cluster_weights="n"),
    "quadrature": case("y ~ x + (1|g) + (1|h)", fit={"approximation": "quadrature"}),
    **{name: case(f"size ~ x + {name}(0 + dose|g)", "gaussian") for name in ("cs", "homcs")},
    "ar1": case("size ~ x + ar1(0 + h|g)", "gaussian"),
    "ou": case("size ~ x + ou(0 + o|g)", "gaussian"),
    "rr": case("y ~ x + rr(0 + dose|g, d=1)"),
    "members": case("size ~ x + (1|mm(h, half))", "gaussian"),
    "kinship": case("size ~ x + (1|h)", "gaussian", covariances={"h": KINSHIP}),
    **{
        f"residual {name}": case("size ~ x", "gaussian", {"reml": True}, residual=f"{name}(h|g)")
        for name in ("cs", "ar1")
    },
}
# Between them they have every kind of default prior.
WITH_PRIORS = ["slopes", "zero_inflated_negativebinomial", "cumulative logit", "mean_variance"]


def frame():
    """A linear congruence stands in for random numbers, so that no version of NumPy changes it."""
    row = np.arange(96)
    g, h, half = row // 8, row % 8, row % 8 // 4
    u, v, r = ((row**2 * k + 17 * row + 5) % 101 / 100 for k in (37, 59, 83))
    x, t = 3 * u - 1.5, 2 + np.sin(row)
    eta = 0.7 * np.sin(2 * g) + (0.3 + 0.4 * np.cos(5 * g)) * x
    eta += 0.4 * np.sin(3 * h) + 0.4 * np.cos(row // 4 * 7)
    y = np.floor(np.exp(1 + eta) * (0.3 + 1.5 * v)).astype(int)
    levels = partial(pd.Categorical.from_codes, ordered=True)
    columns = {
        **{"g": [f"site {20 - i}" for i in g], "h": h, "half": half, "x": x, "t": t, "o": h / 10},
        **{"y": y, "zeros": y * (r > 0.25), "size": np.exp(1 + eta / 3) + v, "n": 40 + h},
        "yes": (eta + 4 * v > 2).astype(int),
        "answer": np.where(eta + 4 * v > 2, "yes", "no"),
        "grade": levels(np.digitize(eta + 4 * v, [1.3, 2.7]), ["low", "mid", "high"]),
        "dose": levels(row % 3, ["none", "some", "much"]),
        "arm": pd.Categorical.from_codes(row % 2, ["placebo", "drug"]),
        "kind": np.array(list("abc"))[row // 2 % 3],
        "flag": r > 0.5,
        "body mass": 60 + 20 * r,
        "day": pd.Timestamp("2020-03-01") + pd.to_timedelta(row % 3, "D"),
        "gappy": np.where(row % 13 == 1, np.nan, r),
        "w": np.where(row == 1, 0, 1 + row % 2),
    }
    return pd.DataFrame(columns).rename(index=lambda i: 200 - i)


def new_rows():
    """With other values, in another order, and with a cluster that was not fitted."""
    rows = frame().iloc[::-7].dropna()
    return rows.assign(x=0.9 * rows.x, g=["elsewhere", *rows.g.iloc[1:]])


def numbers(value):
    return np.ravel(pd.DataFrame(value).select_dtypes("number") if np.ndim(value) else value)


def fit_answers(fit):
    names = ("coef", "se", "coef_cov", "sd", "corr", "aux", "loglik", "aic", "bic", "n_obs")
    found = {name: partial(getattr, fit, name) for name in names}
    for given in ("cluster", "typical", "population"):
        rows = new_rows().iloc[1:] if given == "cluster" else new_rows()
        found[f"predict {given}"] = partial(fit.predict, rows, given=given)
    return found | {
        "predict": fit.predict,
        "interval": partial(fit.predict, new_rows(), given="typical", interval=True),
        "effects": lambda: pd.concat(fit.effects),
        "residuals": partial(fit.residuals, kind="response"),
        "wald": partial(fit.confint, "coef", method="wald"),
    }


def refit(method, **options):
    fit = method(**options)
    return [*fit.coef, *fit.sd, *fit.corr, *fit.aux, fit.loglik]


def density_of(model):
    logp = model.compile_logp(mode="FAST_COMPILE")
    return logp({name: np.full_like(x, 0.2) for name, x in model.initial_point().items()})


def questions(name, kept):
    """By name, the functions that give its numbers."""
    if isinstance(kept, pmglmm.Fit):
        return fit_answers(kept)
    if isinstance(kept, pmglmm.Model):
        if "priors" in name:
            return {"refit": partial(refit, kept.fit_map)}
        options = CASES[key][2] if (key := name.partition(": ")[2]) in CASES else {}
        return {"refit": partial(refit, kept.fit_ml, **options)}
    if name.startswith("PyMC"):
        return {"logp": partial(density_of, kept[-1] if isinstance(kept, list) else kept)}
    public = [key for key in dir(kept) if not key.startswith("_")]
    numeric = int | float | np.ndarray | pd.Series | pd.DataFrame
    return {k: partial(getattr, kept, k) for k in public if isinstance(getattr(kept, k), numeric)}


def register():
    pmglmm.register_family(
        "own normal",
        link="identity",
        aux={"s": "positive"},
        log_density=lambda y, eta, s: -0.5 * ((y - eta) / s) ** 2 - np.log(s * np.sqrt(2 * np.pi)),
        derivatives=lambda y, eta, s: ((y - eta) / s**2, -1 / s**2, 0 * y),
        aux_derivatives=lambda y, eta, s: (
            ((y - eta) ** 2 / s**3 - 1 / s, -2 * (y - eta) / s**3, 2 / s**3),
        ),
        in_support=np.isfinite,
        mean=lambda eta, s: eta,
        sample=lambda rng, eta, s: rng.normal(eta, s),
    )


def model_of(name, **more):
    formula, options, _ = CASES[name]
    return pmglmm.Model(formula, frame(), **options, **more)


def models_and_fits():
    for name, (_, _, options) in CASES.items():
        yield f"Model: {name}", (model := model_of(name))
        yield f"Fit: {name}", model.fit_ml(**options)
    for name in WITH_PRIORS:
        yield f"Fit: default priors, {name}", (model := model_of(name)).fit_map()
        yield f"Model: default priors, {name}", model
    yield "Fit: robust", model_of("weights").fit_ml().robust()
    yield "Fit: Kenward-Roger", model_of("reml").fit_ml(reml=True).kenward_roger()
    register()
    yield (
        "Model: registered",
        (model := pmglmm.Model("size ~ x + (1|g)", frame(), family="own normal")),
    )
    yield "Fit: registered", model.fit_ml()


def results():
    plain, normal = model_of("laplace"), model_of("gaussian")
    fit, quiet = plain.fit_ml(), {"random_seed": 0, "progressbar": False, "n_replicates": 9}
    yield "Summary", fit.summary()
    yield "Comparison", pmglmm.compare_estimates({"ML": fit, "MAP": plain.fit_map()})
    yield "IntegrationCheck", pmglmm.check_integration(fit)
    yield "ClusteringTest: lrt", plain.test_clustering()
    yield "ClusteringTest: bootstrap", plain.test_clustering(method="bootstrap", **quiet)
    yield "OverdispersionTest", fit.test_overdispersion(**quiet)
    yield "ZerosTest", fit.test_zeros(**quiet)
    yield "MarginalMeans", fit.marginal_means("x", at={"x": [0, 1]})
    yield "HausmanTest", plain.test_effects()
    for method in ("score", "two_stage"):
        yield f"MeanVarianceTest: {method}", pmglmm.test_mean_variance(normal, method=method)
    yield "AccuracyWarning", pmglmm.AccuracyWarning("A doubt.")


def with_dask():
    import dask.dataframe as dd

    parts = dd.from_pandas(frame().reset_index(drop=True), npartitions=2)
    model = pmglmm.Model("y ~ scale(x) + kind + (1|g)", parts, family="poisson", weights="w")
    yield "Dask: Model", model
    yield "Dask: Fit", model.fit_ml()
    for effects in ("random", "fixed"):
        fit = model.fit_ml(effects=effects)
        fit.predict(new_rows().iloc[1:])  # which gathers the effects
        yield f"Dask: Fit with its {effects} effects", fit


def with_pymc():
    import pymc as pm

    data, slow = frame(), {"mode": "FAST_COMPILE"}
    normal = {"coef": pm.Normal.dist(0, 2), "sd": pm.HalfNormal.dist(1)}
    others = {"coef": pm.StudentT.dist(4), "corr": pm.LKJCorr.dist(n=2, eta=3)}
    for name, priors in {"normal priors": normal, "given priors": others}.items():
        yield f"Model: {name}", (model := model_of("slopes", priors=priors))
        yield f"Fit: {name}", model.fit_map()
    yield "Term", pmglmm.Term("g", groups=data.h.to_numpy(), sd=0.5)
    yield "Mode", pmglmm.find_map(model_of("laplace").to_pymc(), compile_kwargs=slow)
    yield "PyMC: to_pymc", model_of("weights", priors=normal).to_pymc()
    with pm.Model() as model:
        eta, sd = pm.Normal("slope") * data.x.to_numpy(), pm.HalfNormal("sd")
        pmglmm.RandomIntercept(
            "y", eta=eta, sd=sd, groups=data.g, family="poisson", observed=data.y
        )
    yield "PyMC: RandomIntercept", model
    yield "PyMC: after a fit", [model_of("laplace").fit_ml(), model]


def stack():
    """What a pickle of code or of a graph depends on."""
    from importlib.metadata import version

    return sys.version_info[:2], version("pymc").split(".")[:2], version("pytensor").split(".")[:2]


def entry(name, kept):
    """The answers are those of a copy, since a pickle leaves a Dask frame behind."""
    pickled, answers = (cloudpickle if name.startswith("PyMC") else pickle).dumps(kept), {}
    for key, ask in questions(name, pickle.loads(pickled)).items():
        try:
            answers[key] = numbers(ask()).tolist()
        except ValueError:  # not every fit serves every question
            continue
    return {"pickle": pickled, "answers": answers}


if __name__ == "__main__":
    os.environ["PYTENSOR_FLAGS"] = "traceback__limit=0"  # or a graph would hold local paths
    warnings.simplefilter("ignore", pmglmm.PmglmmWarning)  # so small a study has its doubts
    with warnings.catch_warnings(action="ignore"):  # plain text, which pandas 2 reads too
        pd.set_option("future.infer_string", False)
    groups = (models_and_fits, results, with_dask, with_pymc)
    entries = {name: entry(name, kept) for group in groups for name, kept in group()}
    FOLDER.mkdir(exist_ok=True)
    written = pickle.dumps({"stack": stack(), "entries": entries})
    (FOLDER / f"{pmglmm.__version__}.xz").write_bytes(lzma.compress(written))
