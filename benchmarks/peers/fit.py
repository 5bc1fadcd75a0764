"""One Python package's process. It runs as a script, in that package's own environment.

Its arguments are the package, the formula, the family, the nodes (0 for the default) and "fixed"
or "random". It fits warm.csv, loads data.csv, and then fits once for each line of input. An answer
is a line: ANSWER, the version, the seconds, the log-likelihood, and `coef`, `sd`, `corr` and `aux`.
"""

import ctypes
import gc
import re
import sys
import time
import warnings
from collections.abc import Callable
from importlib import import_module, metadata
from typing import Any

import numpy as np
import pandas as pd

Reader = Callable[[], list[float]]  # of a finished fit's numbers, which is not timed
GLMM_FAMILIES = {"bernoulli": "binomial"}
GPBOOST_FAMILIES = {"bernoulli": "bernoulli_logit", "negativebinomial": "negative_binomial"}


def _columns(formula: str) -> tuple[list[str], list[str]]:
    """The predictors and the factors of a simulated workload."""
    return re.findall(r"\bx\d+", formula), re.findall(r"\|\s*(\w+)", formula)


def pmglmm_fit(data: pd.DataFrame, formula: str, family: str, n_nodes: int, effects: Any) -> Any:
    import pmglmm

    return pmglmm.Model(formula, data, family=family).fit_ml(
        n_nodes=n_nodes or "auto", effects=effects, reml=family == "gaussian", n_threads=1
    )


def _pmglmm(*arguments: Any) -> Reader:
    fit = pmglmm_fit(*arguments)
    fit.se.to_numpy()
    return lambda: [fit.loglik, *fit.coef, *fit.sd, *fit.corr, *fit.aux]


def _glmm(data: pd.DataFrame, formula: str, family: str, n_nodes: int, _: Any) -> Reader:
    import glmm

    fit = glmm.fit(data, formula, GLMM_FAMILIES.get(family, family), nagq=n_nodes or 1)

    def read() -> list[float]:
        terms = [fit.stddev_corr(i) for i in range(len(fit.varcorr))]
        sd = [value for own, _ in terms for value in own]
        corr = [value for _, own in terms for value in own[np.triu_indices(len(own), 1)]]
        aux = {"gaussian": [np.sqrt(fit.dispersion)], "negativebinomial": [fit.dispersion]}
        return [fit.loglik, *fit.beta, *sd, *corr, *aux.get(family, [])]

    return read


def _gpboost(data: pd.DataFrame, formula: str, family: str, *_: Any) -> Reader:
    import gpboost

    predictors, factors = _columns(formula)
    model = gpboost.GPModel(
        group_data=data[factors].to_numpy(),
        likelihood=GPBOOST_FAMILIES.get(family, family),
        num_parallel_threads=1,
    )
    model.fit(y=data["y"].to_numpy(), X=np.c_[np.ones(len(data)), data[predictors].to_numpy()])
    coef = model.get_coef(std_err=True).iloc[0]

    def read() -> list[float]:
        aux = model.get_aux_pars().iloc[0] if family == "negativebinomial" else []
        sd = np.sqrt(model.get_cov_pars().iloc[0])
        return [-model.get_current_neg_log_likelihood(), *coef, *sd, *aux]

    return read


def _pyfixest(data: pd.DataFrame, formula: str, family: str, *_: Any) -> Reader:
    import pyfixest

    predictors, (factor,) = _columns(formula)
    formula = f"y ~ {' + '.join(predictors)} | {factor}"
    if family == "poisson":
        fit = pyfixest.fepois(formula, data, vcov="iid")
    else:
        fit = pyfixest.feglm(formula, data, family="logit", vcov="iid")
    fit.se()
    return lambda: [np.nan, *fit.coef()]


def _version(package: str) -> str:
    """pmglmm may run from a checkout, and glmm has no `__version__`."""
    return getattr(import_module(package), "__version__", None) or metadata.version(package)


def main(package: str, formula: str, family: str, n_nodes: str, effects: str) -> None:
    warnings.simplefilter("ignore")
    fits: dict[str, Callable] = {
        "pmglmm": _pmglmm,
        "glmm": _glmm,
        "gpboost": _gpboost,
        "pyfixest": _pyfixest,
    }
    fit, arguments = fits[package], (formula, family, int(n_nodes), effects)
    fit(pd.read_csv("warm.csv"), *arguments)
    data, version = pd.read_csv("data.csv"), _version(package)
    gc.collect()
    if sys.platform == "linux":  # what the parser has freed would hide the fit's own needs
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    print("\nANSWER", flush=True)
    for _ in sys.stdin:
        start = time.perf_counter()
        read = fit(data, *arguments)
        print("\nANSWER", version, time.perf_counter() - start, *read(), flush=True)
        del read


if __name__ == "__main__":
    main(*sys.argv[1:])
