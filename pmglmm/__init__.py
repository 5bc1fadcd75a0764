"""Generalised linear mixed models for PyMC, with the cluster effects integrated out."""

from pmglmm.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    DataWarning,
    DegenerateFitWarning,
    PmglmmWarning,
)
from pmglmm.version import __version__

__all__ = [
    "AccuracyWarning",
    "ConvergenceWarning",
    "DataWarning",
    "DegenerateFitWarning",
    "PmglmmWarning",
    "__version__",
]
