"""The result of `Model.fit_ml` and `Model.fit_map`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pmglmm.core.errors import warn
from pmglmm.core.storage.state import attributes, from_attributes
from pmglmm.design import Design
from pmglmm.families import Family
from pmglmm.fitting.estimate import Estimate
from pmglmm.inference import contrasts, intervals, sandwich
from pmglmm.inference.effects import effect_frames
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.hypotheses.overdispersion import OverdispersionTest, overdispersion_test
from pmglmm.inference.hypotheses.zeros import ZerosTest, zeros_test
from pmglmm.inference.influence import influence
from pmglmm.inference.marginal.cells import MeansRequest, find_cells
from pmglmm.inference.marginal.effects import marginal_effects
from pmglmm.inference.marginal.uncertainty import DeltaMeans
from pmglmm.inference.nesting import ratios
from pmglmm.inference.prediction import averages, survival
from pmglmm.inference.prediction import rows as prediction
from pmglmm.inference.prediction.r2 import r2
from pmglmm.inference.residuals import Kind, find_residuals
from pmglmm.inference.simulation import studies as simulation
from pmglmm.inference.simulation.power import Study, power
from pmglmm.inference.subjects import BaseFit
from pmglmm.inference.terms.table import terms_table
from pmglmm.integration.partitions.problem import Outline, refuse_without_rows
from pmglmm.parallel.workers import Workers
from pmglmm.pickles import Storable
from pmglmm.report.criteria import criteria_table
from pmglmm.report.marginal_means import MarginalMeans, tabulate
from pmglmm.report.parameter_table import parameter_table
from pmglmm.report.plots import inference as inference_plots
from pmglmm.report.summary import Summary, summarize


@lru_cache(64)
def _index(labels: tuple[str, ...]) -> pd.Index:
    """Kept, since pandas takes a twentieth of a small fit's time to make one."""
    return pd.Index(list(labels))


@dataclass(frozen=True, eq=False, repr=False)
class Fit(BaseFit, Storable):
    """A point estimate with its uncertainty. It is immutable, and pickles.

    Make one with `Model.fit_ml` or `Model.fit_map`. Every Series and frame is a fresh copy.
    """

    _design: Design
    _family: Family
    _estimate: Estimate

    @property
    def _outlined(self) -> Fitted:
        """For work that reads no row, and so serves a Dask frame too. `_fitted` refuses one."""
        return Fitted(self._design.outline, self._family, self._estimate)

    @property
    def _partitioned(self) -> bool:
        return isinstance(self._design.outline, Outline)

    def _state(self) -> dict[str, Any]:
        """Without the partitions, which a pickle leaves behind, effects cannot be found again."""
        return attributes(self, "_effects") if self._partitioned else attributes(self)

    _from_state: ClassVar[Any] = classmethod(from_attributes)

    def _series(self, group: str, values: np.ndarray, name: str) -> pd.Series:
        parameters = self._estimate.parameters
        index = _index(tuple(parameters.labels[group])).copy(deep=True)
        return pd.Series(values[parameters.slices[group]], index, name=name, copy=True)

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
    def cov(self) -> pd.DataFrame:
        """The covariance of all parameters, labelled like "coef[age]" and "sigma"."""
        labels = self._estimate.parameters.full_labels
        return pd.DataFrame(self._estimate.covariance, labels, labels, copy=True)

    @property
    def table(self) -> pd.DataFrame:
        """A row per parameter, with Wald's 95% interval and, for a coefficient, its test."""
        return parameter_table(self._outlined)

    @property
    def sd(self) -> pd.Series:
        """The scale of each effect, labelled like "Intercept|id"."""
        return self._series("sd", self._estimate.values, "sd")

    @property
    def corr(self) -> pd.Series:
        """The correlations of effects, labelled like "Intercept,Days|Subject"."""
        return self._series("corr", self._estimate.values, "corr")

    @property
    def loading(self) -> pd.Series:
        """The loadings of an `rr` term, labelled by effect and latent variable: "f[a],1|id"."""
        return self._series("loading", self._estimate.values, "loading")

    @property
    def aux(self) -> pd.Series:
        """The family's own parameters."""
        return self._series("aux", self._estimate.values, "aux")

    @cached_property
    def _effects(self) -> dict[str, pd.DataFrame]:
        if self._partitioned:
            from pmglmm.inference.gathered import gather_effects

            return gather_effects(self._design, self._estimate)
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
        """Akaike's criterion: twice the number of parameters less twice `loglik`."""
        return ratios.criteria(self._outlined)[0]

    @property
    def bic(self) -> float:
        """With the number of rows as the sample size, each counted as often as its weight."""
        return ratios.criteria(self._outlined)[1]

    @property
    def n_obs(self) -> int:
        """The number of rows that were used."""
        return self._design.outline.n_rows

    @property
    def converged(self) -> bool:
        """Whether the search ended at a finite maximum. If not, the summary says why."""
        return self._estimate.converged

    @property
    def integration(self) -> str:
        """How the effects were integrated out, in words."""
        return self._estimate.integration

    def summary(self) -> Summary:
        """The tables that printing the fit shows."""
        if self._estimate.log_prior is not None:
            criteria = {"logLik": self.loglik, "logPrior": self._estimate.log_prior}
        elif self._design.outline.response.cluster_weights is not None:
            criteria = {"Pseudo-logLik": self.loglik}
        else:
            criteria = {"AIC": self.aic, "BIC": self.bic, "logLik": self.loglik}
        return summarize(self._design, self._family, self._estimate, criteria)

    def confint(
        self,
        parameters: str | Iterable[str] | None = None,
        *,
        method: intervals.Method = "auto",
        level: float = 0.95,
        n_replicates: int = 1000,
        random_seed: Any = None,
        n_threads: int | None = None,
        executor: Any = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Intervals, a row per parameter: "wald", "profile", or a parametric "bootstrap".

        By default `sd` and `corr` are profiled and the rest are Wald's. `parameters` takes labels
        such as "coef[age]" or "age", and groups such as "sd". Replicates run on `n_threads`
        threads, or on `executor`, a `concurrent.futures` executor or a Dask client, with the same
        result. `progressbar` shows them, and profiles that take more than a second.
        """
        replicates = (n_replicates, random_seed, progressbar)
        if method == "bootstrap" and self._partitioned:
            refuse_without_rows("The bootstrap", 'Use method="profile" or "wald".')
        return intervals.confint(
            self._outlined,
            parameters,
            method,
            level,
            *replicates,
            n_threads=n_threads,
            executor=executor,
        )

    def predict(
        self,
        new_data: Any = None,
        *,
        given: prediction.Given = "cluster",
        scale: prediction.Scale = "response",
        parameter: str | None = None,
        interval: bool = False,
        level: float = 0.95,
    ) -> pd.Series | pd.DataFrame:
        """The expected response per trial, or the linear predictor, on the rows' own index.

        It is `given` the row's own "cluster", a "typical" one whose effects are zero, or the
        average over the "population", which an unseen cluster gets too. With `interval`, the
        columns are `estimate`, `se`, `lower` and `upper`. Categories get a column each.
        `parameter` asks for one that has a formula instead, or `"mu"` for that of the first.
        """
        return self._predict(new_data, given, scale, interval, level, parameter=parameter)

    def _predict(
        self, new_data: Any, given: str, scale: str, interval: bool, level: float, **what: Any
    ) -> Any:
        if not isinstance(interval, bool | np.bool_):
            raise ValueError(f"interval must be True or False, not {interval!r}. See level=.")
        wanted, fitted = level if interval else None, self._outlined
        if self._partitioned and new_data is None:
            refuse_without_rows("predict() without new_data", "Give it a pandas frame of rows.")
        if self._partitioned and given == "cluster":
            from pmglmm.inference.gathered import with_effects

            if interval:
                refuse_without_rows(
                    'An interval with given="cluster"', 'Use given="population" or "typical".'
                )
            fitted = with_effects(fitted, self._effects)
        return prediction.predict(fitted, self._design, new_data, given, scale, wanted, **what)

    def survival(
        self,
        times: Any,
        new_data: Any = None,
        *,
        given: prediction.Given = "cluster",
        interval: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The probability that each row's response exceeds each of `times`, as columns.

        The other arguments are those of `predict`. With `interval`, each of its four parts has a
        column per time.
        """
        at = partial(self._predict, new_data, given, "response", interval, level)
        return survival.curves(
            self._outlined.family, self._outlined.mixing, times, lambda q: at(quantity=q)
        )

    def simulate(
        self,
        new_data: Any = None,
        *,
        given: prediction.Given = "population",
        n_replicates: int = 1,
        random_seed: Any = None,
        n_threads: int | None = None,
        executor: Any = None,
        progressbar: bool = False,
    ) -> pd.DataFrame:
        """New responses, a column per replicate. Each has new effects, unless they are `given`.

        `n_threads` and `executor` are as in `confint`.
        """
        replicates = (n_replicates, random_seed, progressbar)
        return simulation.simulate(
            self._fitted,
            self._design,
            new_data,
            given,
            *replicates,
            n_threads=n_threads,
            executor=executor,
        )

    def residuals(
        self,
        *,
        kind: Kind = "deviance",
        n_replicates: int = 1000,
        random_seed: Any = None,
        n_threads: int | None = None,
        executor: Any = None,
    ) -> pd.Series:
        """Given each cluster's modes: "deviance", "pearson" or "response".

        "quantile" residuals rank each row among simulated ones, with new effects. They are
        standard normal if the model is right, whatever the family.

        `n_threads` and `executor` are as in `confint`.
        """
        found = find_residuals(
            self._fitted, kind, n_replicates, random_seed, n_threads=n_threads, executor=executor
        )
        return self._design.align(found, kind)

    def contrast(
        self, combinations: Any, *, ratio: bool = False, level: float = 0.95, joint: bool = False
    ) -> pd.DataFrame:
        """Linear combinations of `coef`, or with `ratio` their exponentials.

        Give text such as "age + smoke", a dict or an array of weights, or a list of those, or a
        dict of those by label. With `joint`, the result is one test that all are zero.
        """
        if joint:
            return contrasts.joint_contrast(self._fitted, combinations)
        return contrasts.contrast(self._outlined, combinations, ratio, level)

    def ratios(self, *, level: float = 0.95) -> pd.DataFrame:
        """exp(coef): ratios of odds (logit link), rates or times (log), or hazards (cloglog)."""
        return contrasts.contrast(self._outlined, None, True, level)

    def hazard_ratios(self, *, level: float = 0.95) -> pd.DataFrame:
        """For "weibull" and "exponential": how each term multiplies a cluster's hazard."""
        return survival.hazard_ratios(self._outlined, level)

    def robust(self) -> "Fit":
        """The same fit with cluster-robust standard errors, which its methods then use."""
        found = sandwich.robust(self._outlined)
        for doubt in found.doubts[len(self._estimate.doubts) :]:
            warn(*doubt)
        return replace(self, _estimate=found)

    def kenward_roger(self) -> "Fit":
        """The same Gaussian REML fit, with Kenward and Roger's errors and degrees of freedom."""
        from pmglmm.inference.small_sample.kenward_roger import kenward_roger

        return replace(self, _estimate=kenward_roger(self._fitted))

    def test_terms(self, *, type: int = 3, method: str = "auto") -> pd.DataFrame:
        """A test of each term: `statistic`, `df`, `df_denominator` and `p_value`.

        `type` 3 averages a term over the factors that it interacts with, and 2 tests it in the
        model without those interactions. "auto" is an F test for a Gaussian fit and else "wald",
        a χ² test. "lrt" refits by ML, and "small_sample" holds its size with few clusters.
        """
        return terms_table(self._fitted, self._design, type, method)

    def marginal_means(
        self,
        columns: str | Iterable[str] | None,
        *,
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        slope: str | None = None,
        given: str = "population",
        scale: prediction.Scale = "response",
        weights: str = "equal",
        level: float = 0.95,
    ) -> MarginalMeans:
        """The mean response in each cell of some columns, averaged over the other predictors.

        Parameters
        ----------
        columns, by
            Columns of the frame. Cells of `columns` are compared within each group of `by`.
        at
            Values by column, in place of a factor's levels or a number's mean.
        slope
            A column of numbers. The result is then the slope of the mean in it.
        given
            `"population"` averages responses, over the effects too. `"typical"` averages linear
            predictors, with the effects at zero, and then transforms them, as emmeans does.
        scale
            `"response"`, or `"link"` for the linear predictor.
        weights
            `"equal"` averages evenly over the other factors' levels, with numbers at their means.
            `"observed"` puts every fitted row in each cell, and averages over them.
        """
        request = MeansRequest(columns, by, at, slope, given, scale, weights)
        return tabulate(DeltaMeans.of(find_cells(self._fitted, self._design, request)), level)

    def marginal_effects(
        self,
        columns: str | Iterable[str] | None = None,
        *,
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        new_data: Any = None,
        given: prediction.Given = "population",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The mean over rows of the response's slope in a column, or of its change by level.

        The rows are the fitted ones, or `new_data`. `by` parts them into subgroups, and `at` sets
        columns in all of them to each of some values.
        """
        options = (columns, by, at, new_data, given, level)
        return marginal_effects(self._fitted, self._design, *options)

    def to_marginaleffects(
        self, *, given: str = "population", scale: prediction.Scale = "response"
    ) -> Any:
        """A model for the functions of the `marginaleffects` package, which must be installed."""
        from pmglmm.report.marginaleffects import FitAdapter

        return FitAdapter(self._fitted, self._design, given, scale)

    def population_coef(self, *, level: float = 0.95) -> pd.DataFrame:
        """The coefficients that describe the population's average, as those of a GEE do."""
        return averages.population_coef(self._fitted, level)

    def icc(self) -> pd.DataFrame:
        """Per factor, the intraclass correlation on the `latent` and the `observed` scale."""
        return averages.icc(self._fitted)

    def r2(self) -> pd.Series:
        """Nakagawa's R²: `marginal` of the predictors, and `conditional` with the effects."""
        return r2(self._fitted)

    def influence(
        self,
        *,
        factor: str | None = None,
        n_threads: int | None = None,
        executor: Any = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """A row per cluster: `n_rows`, `cooks_distance` and the estimates of a fit without it.

        `factor` is by default the one with the fewest clusters. `n_threads` and `executor` are as
        in `confint`.
        """
        return influence(self._fitted, factor, Workers(n_threads, executor, progressbar))

    def median_odds_ratio(self) -> pd.Series:
        """Per factor, the median ratio of the higher odds to the lower, between two clusters."""
        return averages.median_odds_ratio(self._outlined)

    def test_overdispersion(
        self,
        *,
        n_replicates: int = 200,
        random_seed: Any = None,
        n_threads: int | None = None,
        executor: Any = None,
        progressbar: bool = True,
    ) -> OverdispersionTest:
        """Pearson's statistic of counts, against its values in refits to simulated data.

        `n_threads` and `executor` are as in `confint`.
        """
        workers = Workers(n_threads, executor, progressbar)
        return overdispersion_test(self._fitted, n_replicates, random_seed, workers)

    def test_zeros(
        self,
        *,
        n_replicates: int = 200,
        random_seed: Any = None,
        n_threads: int | None = None,
        executor: Any = None,
        progressbar: bool = True,
    ) -> ZerosTest:
        """The number of zero counts, against what refits to simulated data lead one to expect.

        `n_threads` and `executor` are as in `confint`.
        """
        workers = Workers(n_threads, executor, progressbar)
        return zeros_test(self._fitted, n_replicates, random_seed, workers)

    def power(
        self,
        new_data: Any = None,
        *,
        values: Mapping[str, float] | None = None,
        sizes: Any = None,
        test: str = "wald",
        alpha: float = 0.05,
        n_replicates: int = 500,
        random_seed: Any = None,
        n_threads: int | None = None,
        executor: Any = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """How often each coefficient's test rejects, in studies simulated from this fit.

        `values` replaces estimates, as in `{"age": 0.2}`. The rest is as in `Model.power`.
        """
        self._family.need_independent("power()")
        study = Study(new_data, {} if values is None else values, sizes, test, alpha, n_replicates)
        workers = Workers(n_threads, executor, progressbar)
        return power(self._fitted, self._design, study, random_seed, workers)

    def plot_predictions(
        self,
        x: str,
        *,
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        given: str = "population",
        level: float = 0.95,
        show_data: bool = True,
        ax: Any = None,
    ) -> Any:
        """The `marginal_means` along a column, with bands and the data. Returns matplotlib axes."""
        from pmglmm.report.plots.means import curve_request, plot_predictions

        cells = find_cells(
            self._fitted, self._design, curve_request(self._design, x, by, at, given)
        )
        table = tabulate(DeltaMeans.of(cells), level).table
        return plot_predictions(cells, table, show_data, ax)

    def plot_profile(
        self, parameters: str | Iterable[str] = "sd", *, level: float = 0.95
    ) -> np.ndarray:
        """Profiles of the deviance, with their intervals. Returns matplotlib axes."""
        return inference_plots.plot_profile(self._outlined, parameters, level)

    def plot_contour(self, x: str, y: str) -> Any:
        """Joint confidence regions of two parameters, with the rest profiled out."""
        return inference_plots.plot_contour(self._outlined, x, y)

    def plot_diagnostics(self, *, random_seed: Any = None) -> np.ndarray:
        """Quantile residuals and the clusters' effects. Returns matplotlib axes."""
        return inference_plots.plot_diagnostics(self._fitted, random_seed)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def anova(*fits: Fit) -> pd.DataFrame:
    """Likelihood-ratio tests of nested fits to the same rows, each against the next smaller.

    A test of an `sd` allows for its boundary. REML fits are made again by ML.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise ValueError(
            "anova() takes two or more results of fit_ml(), as in anova(small, large)."
        )
    return ratios.likelihood_ratios([fit._fitted for fit in fits], [fit._design for fit in fits])


def compare_fits(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """AIC, BIC and their weights, for fits by name to the same rows. The best by AIC comes first.

    The fits need not be nested. REML fits are made again by ML, unless all have the same design.
    """
    results = list(fits.values()) if isinstance(fits, Mapping) else []
    if not results or not all(isinstance(fit, Fit) for fit in results):
        raise ValueError('fits must be results of fit_ml() by name, as in {"Poisson": a, "NB": b}.')
    designs = [fit._design for fit in results]
    return criteria_table(list(fits), [fit._fitted for fit in results], designs)
