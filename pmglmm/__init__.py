"""Generalised linear mixed models for PyMC, with the cluster effects integrated out."""

import importlib
from typing import Any

from pmglmm import datasets
from pmglmm.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    DataWarning,
    DegenerateFitWarning,
    PmglmmWarning,
)
from pmglmm.fit import Fit
from pmglmm.model import Model
from pmglmm.version import __version__

# Imported at first use, since PyMC takes longer to import than most fits take to run.
_LAZY = {
    "MixedEffects": "bayes.distributions",
    "Mode": "bayes.mode",
    "RandomIntercept": "bayes.distributions",
    "Term": "bayes.distributions",
    "find_map": "bayes.mode",
    "marginalize": "bayes.marginalize",
    "anova": "fit",
    "compare_estimates": "comparison",
    "given_effects": "bayes.given",
    "recover_effects": "posterior",
    "compute_log_likelihood": "posterior",
    "check_integration": "posterior",
    "reweight": "posterior",
    "test_mean_variance": "mean_variance",
    "plot_mean_variance": "mean_variance",
    "plot_effects": "plots",
    "plot_effect_quantiles": "plots",
    "plot_quadrature": "plots",
    "check_family": "custom_family",
    "register_family": "custom_family",
}

__all__ = [
    "AccuracyWarning",
    "ConvergenceWarning",
    "DataWarning",
    "DegenerateFitWarning",
    "Fit",
    "Model",
    "PmglmmWarning",
    "__version__",
    "datasets",
]
__all__ += list(_LAZY)


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'pmglmm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"pmglmm.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
