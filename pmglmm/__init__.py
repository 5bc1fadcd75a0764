"""Generalised linear mixed models for PyMC, with the cluster effects integrated out."""

import importlib
from typing import TYPE_CHECKING, Any

import pmglmm.core.storage.old_modules  # noqa: F401  (first, since it adds old names to modules)
from pmglmm import datasets
from pmglmm.core.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    DataWarning,
    DegenerateFitWarning,
    PmglmmWarning,
)
from pmglmm.fit import Fit, anova, compare_fits
from pmglmm.inference.hypotheses.overdispersion import OverdispersionTest
from pmglmm.inference.hypotheses.zeros import ZerosTest
from pmglmm.model import Model
from pmglmm.report.marginal_means import MarginalMeans
from pmglmm.version import __version__

if TYPE_CHECKING:
    from pmglmm.bayes.distributions import MixedEffects, RandomIntercept, Term
    from pmglmm.bayes.given import given_effects
    from pmglmm.bayes.marginalize import marginalize
    from pmglmm.bayes.mode import Mode, find_map
    from pmglmm.bayes.sample import sample
    from pmglmm.bayes.workflow import (
        compute_log_likelihood,
        concat_chains,
        loo_predictive,
        recover_effects,
        reweight,
    )
    from pmglmm.families.custom.register import check_family, register_family
    from pmglmm.inference.hypotheses.clustering import ClusteringTest
    from pmglmm.inference.hypotheses.hausman import HausmanTest
    from pmglmm.inference.hypotheses.homogeneity import MeanVarianceTest
    from pmglmm.report.compare import compare_estimates
    from pmglmm.report.comparison import Comparison
    from pmglmm.report.integration import IntegrationCheck, check_integration
    from pmglmm.report.mean_variance import plot_mean_variance, test_mean_variance
    from pmglmm.report.plots.effects import plot_effect_quantiles, plot_effects, plot_quadrature

# Imported at first use, since PyMC and matplotlib take longer to import than most fits to run.
_LAZY = {
    "ClusteringTest": "inference.hypotheses.clustering",
    "Comparison": "report.comparison",
    "HausmanTest": "inference.hypotheses.hausman",
    "IntegrationCheck": "report.integration",
    "MeanVarianceTest": "inference.hypotheses.homogeneity",
    "MixedEffects": "bayes.distributions",
    "Mode": "bayes.mode",
    "RandomIntercept": "bayes.distributions",
    "Term": "bayes.distributions",
    "check_family": "families.custom.register",
    "check_integration": "report.integration",
    "compare_estimates": "report.compare",
    "compute_log_likelihood": "bayes.workflow",
    "concat_chains": "bayes.workflow",
    "find_map": "bayes.mode",
    "given_effects": "bayes.given",
    "loo_predictive": "bayes.workflow",
    "marginalize": "bayes.marginalize",
    "plot_effect_quantiles": "report.plots.effects",
    "plot_effects": "report.plots.effects",
    "plot_mean_variance": "report.mean_variance",
    "plot_quadrature": "report.plots.effects",
    "recover_effects": "bayes.workflow",
    "register_family": "families.custom.register",
    "reweight": "bayes.workflow",
    "sample": "bayes.sample",
    "test_mean_variance": "report.mean_variance",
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
    "MarginalMeans",
    "MeanVarianceTest",
    "MixedEffects",
    "Mode",
    "Model",
    "OverdispersionTest",
    "PmglmmWarning",
    "RandomIntercept",
    "Term",
    "ZerosTest",
    "__version__",
    "anova",
    "check_family",
    "check_integration",
    "compare_estimates",
    "compare_fits",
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
    "sample",
    "test_mean_variance",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'pmglmm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"pmglmm.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
