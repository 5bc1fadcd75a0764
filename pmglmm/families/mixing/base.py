"""What every mixing distribution provides."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pmglmm.compiler.expressions import Density, variable


@dataclass(frozen=True)
class Mixing:
    """The standard distribution of `u`, a cluster's effect over `sd`."""

    name: str
    logp: Callable[[Any], Any]  # traced, as a family's is
    sample: Callable[[np.random.Generator, Any], np.ndarray]  # takes a shape
    quantile: Callable[[Any], Any]
    variance: float
    log_concave: bool = True

    @cached_property
    def density(self) -> Density:
        u = variable("u")
        return Density(self.logp(u), (u,))
