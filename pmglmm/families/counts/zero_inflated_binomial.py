"""Successes out of trials with probability `psi`, and otherwise none."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmglmm.families.categories.binomial import Binomial
from pmglmm.families.counts.zero_inflated import ZeroInflatedPoisson
from pmglmm.families.links import BINARY_LINKS, UNIT


@dataclass(frozen=True)
class ZeroInflatedBinomial(ZeroInflatedPoisson):
    name = "zero_inflated_binomial"
    links = tuple(BINARY_LINKS)
    mean_range = UNIT
    counts_successes = True
    columns = Binomial.columns
    support = Binomial.support
    remedy = Binomial.remedy
    special_cases = (("binomial", 1),)
    note = "psi is the probability of the binomial process, and 1 - psi that of an excess zero."

    @property
    def count(self) -> Binomial:  # type: ignore[override]
        return Binomial(self.link)

    def in_support(self, y: np.ndarray, trials: Any = 1.0) -> np.ndarray:
        return self.count.in_support(y, trials)

    def side(self, y: np.ndarray, trials: Any = 1.0) -> np.ndarray:
        return self.count.side(y, trials)

    def max_step(self, total_trials: np.ndarray) -> np.ndarray:
        return self.count.max_step(total_trials)
