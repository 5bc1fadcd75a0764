"""From a formula and a frame to a `Problem`, with the checks of columns and types."""

from pmglmm.design.build import Design, build_design
from pmglmm.design.encoder import NewRows

__all__ = ["Design", "NewRows", "build_design"]
