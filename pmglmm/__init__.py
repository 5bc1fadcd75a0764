"""Generalised linear mixed models for PyMC, with the cluster effects integrated out."""

import importlib
from typing import TYPE_CHECKING, Any

import pmglmm.core.storage.old_modules  # noqa: F401  (first, since it adds old names to modules)
from pmglmm import datasets
from pmglmm.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    DataWarning,
    DegenerateFitWarning,
    PmglmmWarning,
)
from pmglmm.estimation.overdispersion import OverdispersionTest
from pmglmm.fit import Fit, anova
from pmglmm.model import Model
from pmglmm.version import __version__

if TYPE_CHECKING:
    from pmglmm.bayes.distributions import MixedEffects, RandomIntercept, Term
    from pmglmm.bayes.given import given_effects
    from pmglmm.bayes.marginalize import marginalize
    from pmglmm.bayes.mode import Mode, find_map
    from pmglmm.comparison import compare_estimates
    from pmglmm.custom_family import check_family, register_family
    from pmglmm.estimation.clustering import ClusteringTest
    from pmglmm.estimation.hausman import HausmanTest
    from pmglmm.estimation.homogeneity import MeanVarianceTest
    from pmglmm.mean_variance import plot_mean_variance, test_mean_variance
    from pmglmm.plots import plot_effect_quantiles, plot_effects, plot_quadrature
    from pmglmm.posterior import (
        check_integration,
        compute_log_likelihood,
        concat_chains,
        loo_predictive,
        recover_effects,
        reweight,
    )
    from pmglmm.report.comparison import Comparison
    from pmglmm.report.integration import IntegrationCheck

# Imported at first use, since PyMC and matplotlib take longer to import than most fits to run.
_LAZY = {
    "ClusteringTest": "estimation.clustering",
    "Comparison": "report.comparison",
    "HausmanTest": "estimation.hausman",
    "IntegrationCheck": "report.integration",
    "MeanVarianceTest": "estimation.homogeneity",
    "MixedEffects": "bayes.distributions",
    "Mode": "bayes.mode",
    "RandomIntercept": "bayes.distributions",
    "Term": "bayes.distributions",
    "check_family": "custom_family",
    "check_integration": "posterior",
    "compare_estimates": "comparison",
    "compute_log_likelihood": "posterior",
    "concat_chains": "posterior",
    "find_map": "bayes.mode",
    "given_effects": "bayes.given",
    "loo_predictive": "posterior",
    "marginalize": "bayes.marginalize",
    "plot_effect_quantiles": "plots",
    "plot_effects": "plots",
    "plot_mean_variance": "mean_variance",
    "plot_quadrature": "plots",
    "recover_effects": "posterior",
    "register_family": "custom_family",
    "reweight": "posterior",
    "test_mean_variance": "mean_variance",
}

__all__ = [
    "AccuracyWarning",
    "ClusteringTest",
    "Comparison",
    "ConvergenceWarning",
    "DataWarning",
    "DegenerateFitWarning",
    "Fit",
    "HausmanTest",
    "IntegrationCheck",
    "MeanVarianceTest",
    "MixedEffects",
    "Mode",
    "Model",
    "OverdispersionTest",
    "PmglmmWarning",
    "RandomIntercept",
    "Term",
    "__version__",
    "anova",
    "check_family",
    "check_integration",
    "compare_estimates",
    "compute_log_likelihood",
    "concat_chains",
    "datasets",
    "find_map",
    "given_effects",
    "loo_predictive",
    "marginalize",
    "plot_effect_quantiles",
    "plot_effects",
    "plot_mean_variance",
    "plot_quadrature",
    "recover_effects",
    "register_family",
    "reweight",
    "test_mean_variance",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'pmglmm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"pmglmm.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
