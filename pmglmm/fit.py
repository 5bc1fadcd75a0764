"""The result of `Model.fit_ml` and `Model.fit_map`."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pmglmm.design import Design
from pmglmm.estimation.effects import effect_frames
from pmglmm.estimation.estimate import Estimate
from pmglmm.families import Family
from pmglmm.report.summary import Summary, summarize


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A point estimate with its uncertainty. It is immutable, and pickles.

    Make one with `Model.fit_ml` or `Model.fit_map`. Every Series and frame is a fresh copy.
    """

    _design: Design
    _family: Family
    _estimate: Estimate

    def _series(self, group: str, values: np.ndarray, name: str) -> pd.Series:
        parameters = self._estimate.parameters
        return pd.Series(
            values[parameters.slices[group]], parameters.labels[group], name=name, copy=True
        )

    @property
    def coef(self) -> pd.Series:
        """The coefficients that all clusters share."""
        return self._series("coef", self._estimate.values, "coef")

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`, from the observed information of all parameters."""
        return self._series("coef", np.sqrt(self._estimate.covariance.diagonal()), "se")

    @property
    def coef_cov(self) -> pd.DataFrame:
        """The covariance of `coef`."""
        names = list(self._estimate.parameters.coef_names)
        covariance = self._estimate.covariance[: len(names), : len(names)]
        return pd.DataFrame(covariance, names, names, copy=True)

    @property
    def sd(self) -> pd.Series:
        """The scale of each effect, labelled like "Intercept|id"."""
        return self._series("sd", self._estimate.values, "sd")

    @property
    def corr(self) -> pd.Series:
        """The correlations of effects, labelled like "Intercept,Days|Subject"."""
        return self._series("corr", self._estimate.values, "corr")

    @property
    def aux(self) -> pd.Series:
        """The family's own parameters."""
        return self._series("aux", self._estimate.values, "aux")

    @cached_property
    def _effects(self) -> dict[str, pd.DataFrame]:
        return effect_frames(self._design.problem, self._family, self._estimate)

    @property
    def effects(self) -> dict[str, pd.DataFrame]:
        """For each factor, a row per cluster: the effect's conditional `mode`, `mean` and `sd`."""
        return {factor: frame.copy() for factor, frame in self._effects.items()}

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate, with all its constants and without any prior."""
        return float(self._estimate.loglik)

    @property
    def aic(self) -> float:
        return 2 * self._estimate.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """With the number of rows as the sample size, each counted as often as its weight."""
        size = self._design.problem.response.total(1.0)
        return math.log(size) * self._estimate.n_parameters - 2 * self.loglik

    @property
    def n_obs(self) -> int:
        """The number of rows that were used."""
        return self._design.problem.n_rows

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    @property
    def integration(self) -> str:
        """How the effects were integrated out, in words."""
        return self._estimate.integration

    def summary(self) -> Summary:
        """The tables that printing the fit shows."""
        criteria = {"AIC": self.aic, "BIC": self.bic, "logLik": self.loglik}
        if self._estimate.log_prior is not None:
            criteria = {"logLik": self.loglik, "logPrior": self._estimate.log_prior}
        return summarize(self._design, self._family, self._estimate, criteria)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
