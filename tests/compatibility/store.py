"""Files that stand for those that users have saved. Run this module once for each release.

It writes the release's pickles, and any posterior that its format lacks. Those of a release that is
out are never written again.
"""

import os
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pmglmm
from pmglmm.families import FAMILIES
from tests.bayes.posteriors.support import QUIET, counts

HERE = Path(__file__).parent
TRANSFORMS = "y ~ scale(x) + bs(t, df=3) + C(half, Sum) + I(o - mean(o)) + offset(log(t)) + (1|g)"
# Between them they have every array and attribute of the stored model.
POSTERIORS = {
    "slopes": ("y ~ x + offset(o) + (x|g)", {"family": "negativebinomial", "weights": "w"}),
    "nested": ("y ~ 0 + (1|g/half)", {"family": "poisson"}),
    "heavy": (
        "I(y > 2) ~ x + (1|h)",
        {"family": "bernoulli", "link": "probit", "mixing": "cauchy"},
    ),
    "thresholds": ("grade ~ x + (1||g)", {"family": "cumulative", "thresholds": "cluster"}),
    "categories": ("grade ~ x + (1|g)", {"family": "categorical"}),
}
KINSHIP = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(6), range(6))))
POSTERIORS_2 = {
    "formulas": (
        ["y ~ x + (1|p|g)", "psi ~ t + offset(o) + (1|p|g)"],
        {"family": "zero_inflated_poisson"},
    ),
    "limits": ("truncated(Surv(t, y > 1), lb=0.5) ~ x + (1|g)", {"family": "weibull"}),
    "equidistant": (
        "grade ~ x + (1|g)",
        {"family": "cumulative", "link": "loglog", "thresholds": "equidistant"},
    ),
    "crossed": ("y ~ x + (1|g) + (1|h)", {"family": "poisson"}),
    "series": ("y ~ x + ar1(0 + h|g)", {"family": "poisson"}),
    "loadings": ("y ~ x + rr(0 + factor(half)|g, d=1)", {"family": "poisson"}),
    "kinship": ("t ~ x + (1|h)", {"family": "gaussian", "covariances": {"h": KINSHIP}}),
    "members": ("y ~ x + (1|mm(h, third))", {"family": "poisson"}),
    "residual": ("y ~ x + (1|g)", {"family": "gaussian", "residual": "ar1(h|g)"}),
}
FORMATS = dict.fromkeys(POSTERIORS, 1) | dict.fromkeys(POSTERIORS_2, 2)


def frame():
    """With a row that is left out, and an index of its own."""
    data = counts().rename(index=lambda i: 100 - i)
    return data.assign(t=2 + np.sin(np.arange(48)), w=[1, 0, *[1, 2] * 23], third=data.h % 3)


def model_of(name):
    formula, options = (POSTERIORS | POSTERIORS_2)[name]
    return pmglmm.Model(formula, frame(), **options)


def objects():
    """One of every kind that users get, with every class that can be inside one."""
    import pymc as pm

    def model(formula, family="poisson", **options):
        return pmglmm.Model(formula, frame(), family=family, **options)

    priors = {"coef": pm.StudentT.dist(4), "sd[Intercept|g]": pm.HalfNormal.dist(2)}
    plain, normal = model("y ~ x + (1|g)"), model("y ~ x + (1|g)", "gaussian")
    fit, slopes = plain.fit_ml(), model("y ~ x + (x|g)", "gaussian")

    def response(kind):
        if kind.has_categories:
            return "grade"
        if kind.mean_range == (0, 1) and not kind.discrete:
            return "I((y + 1) / (y + 3))"
        return "I(y > 2)" if kind.counts_successes else "I(y + 1)"

    families = {
        name: model(f"{response(kind)} ~ x + (1|g)", name) for name, kind in FAMILIES.items()
    }
    return families | {
        "censored": model("truncated(Surv(t, y > 1), lb=0.5) ~ x + (1|g)", "weibull").fit_ml(),
        "transforms": model(TRANSFORMS, weights="w").fit_ml(),
        "aliased": model("cbind(y, 30 - y) ~ x + I(2 * x) + (1|g:half)", "binomial").fit_ml(),
        "robust": fit.robust(),
        "fixed": plain.fit_ml(effects="fixed"),
        "reml": slopes.fit_ml(reml=True),
        "default priors": slopes.fit_map(),
        "given priors": model("y ~ x + (1|g)", priors=priors).fit_map(),
        "thresholds": model_of("thresholds").fit_ml(),
        "categories": model_of("categories").fit_ml(),
        "mode": pmglmm.find_map(plain.to_pymc(), compile_kwargs={"mode": "FAST_COMPILE"}),
        "comparison": pmglmm.compare_estimates({"ML": fit, "MAP": plain.fit_map()}),
        "integration": pmglmm.check_integration(fit),
        "clustering": plain.test_clustering(),
        "overdispersion": fit.test_overdispersion(n_replicates=9, **QUIET),
        "marginal means": fit.marginal_means("x", at={"x": [0, 1]}),
        "zeros": fit.test_zeros(n_replicates=9, **QUIET),
        "hausman": plain.test_effects(),
        "homogeneity": pmglmm.test_mean_variance(normal, method="two_stage"),
    }


def dask_objects():
    """In a file of their own, since only with Dask does it open."""
    import dask.dataframe as dd

    parts = dd.from_pandas(frame().reset_index(drop=True), npartitions=2)
    model = pmglmm.Model("y ~ x + factor(half) + (1|g)", parts, family="poisson", weights="w")
    return {"model": model, "ML": model.fit_ml(), "MAP": model.fit_map()}


def readings(kept):
    """Its public numbers by name, as plain lists. None of them needs a kernel."""
    names = [name for name in dir(kept) if not name.startswith("_") and name != "effects"]
    found = {name: getattr(kept, name) for name in names}
    if isinstance(kept, pmglmm.Fit):
        given = "typical" if len(kept.sd) else "cluster"  # fixed effects have no typical one
        found["predict"] = kept.predict(frame().iloc[::-5], given=given)
    numeric = int | float | pd.Series | pd.DataFrame
    if isinstance(kept, pmglmm.Fit | pmglmm.MarginalMeans):
        found["table"] = kept.table.select_dtypes("number")
    return {k: np.ravel(v).tolist() for k, v in found.items() if isinstance(v, numeric)}


def write_pickles(folder, found):
    kept = {name: (one, readings(one)) for name, one in found.items()}
    (HERE / folder).mkdir(exist_ok=True)
    (HERE / folder / f"{pmglmm.__version__}.pickle").write_bytes(pickle.dumps(kept))


def path_of(name):
    return HERE / f"format_{FORMATS[name]}" / f"{name}.nc"


def with_likelihood(idata, name):
    leave_out = "row" if name in ("kinship", "members") else "cluster"
    return pmglmm.compute_log_likelihood(idata, leave_out=leave_out, progressbar=False)


def write_posteriors():
    for name in FORMATS:
        if not (path := path_of(name)).exists():
            path.parent.mkdir(exist_ok=True)
            idata = model_of(name).sample(draws=3, chains=2, **QUIET)
            with_likelihood(idata, name).to_netcdf(path)


if __name__ == "__main__":
    os.environ["PYTENSOR_FLAGS"] = "traceback__limit=0"  # or a prior would hold local paths
    warnings.simplefilter("ignore", pmglmm.PmglmmWarning)  # so small a study has its doubts
    with warnings.catch_warnings(action="ignore"):  # plain text, which pandas 2 reads too
        pd.set_option("future.infer_string", False)
    write_pickles("pickles", objects())
    write_pickles("dask_pickles", dask_objects())
    write_posteriors()
