"""A mixed model from a formula and a data frame."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import pandas as pd

from pmglmm.core.errors import warn
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import need_clusters
from pmglmm.core.storage.state import attributes, from_attributes
from pmglmm.design import Design, build_design
from pmglmm.design.formula.several import limit_names, parameter_names
from pmglmm.design.frames.table import is_dask_frame
from pmglmm.design.residual import Residual, check_residual
from pmglmm.families import get_family
from pmglmm.families.distributional import with_formulas
from pmglmm.families.limited import with_limits
from pmglmm.families.mixing import get_mixing
from pmglmm.fit import Fit
from pmglmm.fitting.default_priors import default_pieces
from pmglmm.fitting.dispatch import estimate
from pmglmm.fitting.estimate import Effects, Options
from pmglmm.fitting.priors import Prior
from pmglmm.fitting.progress import showing_search
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.marginal.cells import MeansRequest
from pmglmm.inference.sandwich import robust
from pmglmm.inference.simulation.plans import unfitted
from pmglmm.inference.simulation.power import Study, power
from pmglmm.inference.subjects import BaseModel
from pmglmm.integration.choice import NodeChoice
from pmglmm.parallel.threads import using_threads
from pmglmm.parallel.workers import Workers, generator
from pmglmm.pickles import Storable
from pmglmm.report.marginal_means import MarginalMeans, tabulate
from pmglmm.report.summary import Summary, Table, describe_model

if TYPE_CHECKING:
    from pmglmm.inference.hypotheses.clustering import ClusteringTest
    from pmglmm.inference.hypotheses.hausman import HausmanTest


class Model(BaseModel, Storable):
    """A generalised linear mixed model. It checks and copies what it needs of `data` at once.

    Parameters
    ----------
    formula
        As in lme4, such as `"y ~ x + (1|g)"`. A formula is code: never take one from a stranger.
        In a list, each after the first is for a parameter of the family, as in `"sigma ~ x"`.
    data
        A pandas or polars frame, an Arrow table or a dict of arrays. Or a Dask frame, which is
        shuffled by cluster now and then stays on the workers.
    family, link
        The response's distribution, such as `"bernoulli"`, and a link other than its default.
    mixing
        The distribution of the effects: `"normal"`, `"logistic"` or `"cauchy"`.
    thresholds
        For `"cumulative"`: `"shared"` thresholds shift together from cluster to cluster, and so do
        `"equidistant"` ones, which have one `spacing`. With `"cluster"`, the log of each gap
        between them has an effect too.
    weights
        A column's name or an array. A whole weight equals that many repeats of the row.
    cluster_weights
        Likewise, with one value throughout each cluster, for a survey. It multiplies the cluster's
        log-likelihood, and standard errors are then the sandwich's.
    covariances
        For a factor, the known covariance between its clusters, such as a pedigree's: a square
        frame with their labels on both axes.
    residual
        For `"gaussian"`: the correlation of a cluster's residuals over time, as in
        `"us(visit|id)"`. The structures are `us`, `cs`, `homcs`, `ar1` and `ou`.
    priors
        PyMC distributions by parameter, as in `{"coef[age]": pm.Normal.dist(0, 1)}`. Printing
        the model shows them, and the defaults.
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        *,
        family: str,
        link: str | None = None,
        mixing: str = "normal",
        thresholds: Literal["shared", "equidistant", "cluster"] = "shared",
        weights: Any = None,
        cluster_weights: Any = None,
        covariances: Mapping[str, Any] | None = None,
        residual: str | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(priors, Mapping | None):
            raise ValueError('priors must be a dict, such as {"coef": pm.Normal.dist(0, 1)}.')
        chosen = with_limits(get_family(family, link, thresholds), limit_names(formula))
        chosen = with_formulas(chosen, parameter_names(formula))
        build: Callable[..., Design] = build_design
        if residual is not None:
            check_residual(chosen, mixing, weights, is_dask_frame(data))
            build = partial(build_design, residual=Residual.parse(residual))
        if is_dask_frame(data):
            from pmglmm.design.partitioned.build import build_partitioned

            build = build_partitioned
        self._design = build(
            formula,
            data,
            family=chosen,
            mixing=get_mixing(mixing).name,
            weights=weights,
            cluster_weights=cluster_weights,
            covariances=covariances,
        )
        self._family = chosen.for_levels(self._design.response_levels)
        if self._design.residual is not None:
            from pmglmm.fitting.diagnosis.residual_identification import check_identified

            self._family = self._design.residual.family(self._design.problem)
            check_identified(self._design.problem, self._family)
        if chosen.needs_clusters:
            need_clusters(self._design.outline.terms, f'family="{family}"')
        if mixing != "normal":
            need_clusters(self._design.outline.terms, f'mixing="{mixing}"')
        self._family.check_terms(self._design.outline.terms)
        if priors:
            from pmglmm.bayes.formula.priors import given_pieces

            parameters, defaults = self._prior.parameters, self._prior.pieces
            self._prior = Prior(parameters, given_pieces(priors, parameters, defaults))

    @cached_property
    def _prior(self) -> Prior:
        problem, family = self._design.outline, self._family
        problem.response.need_true_likelihood("A prior or a posterior")
        return Prior(Parameters.of(problem, family.aux), default_pieces(problem, family))

    def _state(self) -> dict[str, Any]:
        return attributes(self, "_prior")  # which may have been given

    _from_state: ClassVar[Any] = classmethod(from_attributes)

    def _fit(self, options: Options, prior: Prior | None = None) -> Fit:
        found = estimate(self._design.outline, self._family, options, prior, check_bias=True)
        if self._design.outline.response.cluster_weights is not None:
            found = robust(Fitted(self._design.outline, self._family, found))
        for doubt in found.doubts:
            warn(*doubt)
        return Fit(self._design, self._family, found)

    def fit_ml(
        self,
        *,
        n_nodes: NodeChoice = "auto",
        effects: Effects = "random",
        reml: bool = False,
        bias_correction: str | None = None,
        approximation: str | None = None,
        n_threads: int | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Maximise the likelihood.

        Parameters
        ----------
        n_nodes
            `"auto"` gives the exact integral, to 0.001 in the log-likelihood, where quadrature is
            feasible. A number gives that many Gauss-Hermite nodes; 1 is Laplace's approximation.
        effects
            `"random"` integrates the effects out, and `"fixed"` profiles each intercept out.
        reml
            For a Gaussian response, maximise the restricted likelihood.
        bias_correction
            For fixed effects and a binary response: `"conditional"` or `"analytic"`.
        approximation
            In place of `n_nodes`. For crossed factors, `"quadrature"` integrates the largest one
            exactly. `"complete"` and `"fourth_order"` correct Laplace's approximation by a
            series, and `"solomon_cox"` and `"joint_mode"` are for comparison.
        n_threads
            The most threads to use, by default one per core. The result is the same to the bit.
        progressbar
            Whether a fit that takes more than two seconds shows how it is going.
        """
        options = Options(n_nodes, effects, reml, bias_correction, approximation)
        with using_threads(n_threads), showing_search(progressbar):
            return self._fit(options)

    def fit_map(
        self,
        *,
        n_nodes: NodeChoice = "auto",
        effects: Effects = "random",
        approximation: str | None = None,
        n_threads: int | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Find the posterior mode, with the arguments of `fit_ml`.

        Its only `approximation` is `"quadrature"`.

        The mode is that of the density of the parameters as they are printed: of `sd`, not of its
        logarithm. So it is what `pm.find_MAP` finds, and under flat priors it is the ML estimate.
        """
        options = Options(n_nodes, effects, approximation=approximation)
        with using_threads(n_threads), showing_search(progressbar):
            return self._fit(options, self._prior)

    def sample(
        self,
        *,
        method: Literal["nuts", "independence"] = "nuts",
        n_nodes: NodeChoice = "auto",
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        **others: Any,
    ) -> Any:
        """Draw from the posterior, and return ArviZ's object.

        `method` is `"nuts"`, or `"independence"`, which suits a posterior that is near normal
        and also estimates the marginal likelihood. Both start at the mode, and
        `tune` and `draws` count per chain. A keyword that is not listed here, other than
        `target_accept`, makes `pm.sample` do the work on `to_pymc()`, which compiles first.

        For crossed factors NUTS also draws, and keeps, the effects of all but the largest, which
        makes the posterior exact. The other ways, and `n_nodes=1`, use Laplace's approximation.
        """
        from pmglmm.bayes.formula.sampling import Settings, sample

        settings = Settings(method, draws, tune, chains, cores, random_seed, progressbar, others)
        return sample(self._design, self._family, self._prior, n_nodes, settings)

    def predict(
        self,
        idata: Any,
        new_data: Any = None,
        *,
        given: str = "cluster",
        scale: str = "response",
        parameter: str | None = None,
        level: float = 0.95,
        summary: bool = True,
        group: str | None = None,
        random_seed: Any = None,
    ) -> Any:
        """The posterior of each row's expected response, with the arguments of `Fit.predict`.

        It is a frame of means, sds and intervals, or with `summary=False` the draws themselves.
        `scale="observation"` draws new responses instead. `group="prior"` takes the draws of
        `pm.sample_prior_predictive`, as is the default if `idata` has no posterior.
        """
        from pmglmm.bayes.formula.prediction import predict

        options: dict[str, Any] = dict(given=given, scale=scale, level=level, summary=summary)
        options |= {"parameter": parameter, "group": group}
        return predict(
            self._design, self._family, idata, new_data, random_seed=random_seed, **options
        )

    def survival(
        self,
        idata: Any,
        times: Any,
        new_data: Any = None,
        *,
        given: str = "cluster",
        level: float = 0.95,
        random_seed: Any = None,
    ) -> Any:
        """The posterior of `Fit.survival`: means, sds and intervals, with a column per time."""
        from pmglmm.bayes.formula.prediction import predict
        from pmglmm.inference.prediction.survival import curves

        seed = generator(random_seed).integers(2**63)  # so that all times have the same effects
        options: dict[str, Any] = dict(given=given, scale="response", level=level, summary=True)
        at = partial(
            predict, self._design, self._family, idata, new_data, random_seed=seed, **options
        )
        return curves(self._family, self._design.outline.mixing, times, lambda q: at(quantity=q))

    def marginal_means(
        self,
        idata: Any,
        columns: str | Iterable[str] | None,
        *,
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        slope: str | None = None,
        given: str = "population",
        scale: str = "response",
        weights: str = "equal",
        level: float = 0.95,
    ) -> MarginalMeans:
        """As `Fit.marginal_means`, from a posterior. The result has the `draws` too."""
        from pmglmm.bayes.formula.means import drawn_means

        request = MeansRequest(columns, by, at, slope, given, scale, weights)
        return tabulate(drawn_means(self._design, self._family, idata, request), level)

    def plot_predictions(
        self,
        idata: Any,
        x: str,
        *,
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        given: str = "population",
        level: float = 0.95,
        show_data: bool = True,
        ax: Any = None,
    ) -> Any:
        """As `Fit.plot_predictions`, from a posterior."""
        from pmglmm.bayes.formula.means import drawn_means
        from pmglmm.report.plots.means import curve_request, plot_predictions

        request = curve_request(self._design, x, by, at, given)
        means = drawn_means(self._design, self._family, idata, request)
        table = tabulate(means, level).table
        return plot_predictions(means.cells, table, show_data, ax)

    def log_densities(
        self, idata: Any, *, n_threads: int | None = None, progressbar: bool = True
    ) -> Any:
        """A new ArviZ object for `az.psense_summary`: a posterior's parameters, with each draw's
        `log_prior` by variable and its total `log_likelihood`.
        """
        from pmglmm.bayes.formula.prior_checks import log_densities
        from pmglmm.bayes.posteriors.walk import Walk

        walk = Walk("Computing log-likelihoods", generator(0), n_threads, progressbar)
        return log_densities(self._design, self._family, self._prior, idata, walk)

    def to_pymc(self, *, n_nodes: NodeChoice = "auto") -> Any:
        """A new `pm.Model` with the same priors and likelihood, to sample or to extend.

        For crossed factors that is Laplace's approximation, with a warning if its bias matters.
        """
        from pmglmm.bayes.formula.pymc_model import build_pymc_model
        from pmglmm.bayes.posteriors.bias import warn_if_model_is_biased

        model = build_pymc_model(self._design, self._family, self._prior, n_nodes)
        if n_nodes == "auto":
            warn_if_model_is_biased(self._design.problem, self._family, self._prior)
        return model

    def test_clustering(
        self,
        *,
        method: str = "lrt",
        effects: Effects = "random",
        n_nodes: NodeChoice = "auto",
        n_replicates: int = 2000,
        random_seed: Any = None,
        n_threads: int | None = None,
        executor: Any = None,
        progressbar: bool = True,
    ) -> "ClusteringTest":
        """Test whether the clusters differ at all.

        `method` is `"lrt"`, the likelihood-ratio test at the boundary, or a parametric
        `"bootstrap"` or a `"permutation"` test with `n_replicates`. The result has `statistic`,
        `p_value` and its Monte Carlo error `p_value_se`. Replicates run on `n_threads` threads, or
        on `executor`, a `concurrent.futures` executor or a Dask client, with the same result.
        `effects` picks the model that is set against one without clusters, as in `fit_ml`.
        """
        from pmglmm.inference.hypotheses.clustering import clustering_test

        self._family.need_independent("test_clustering")
        need_clusters(self._design.outline.terms, "test_clustering")
        self._design.outline.response.need_true_likelihood("test_clustering")
        return clustering_test(
            self._design.problem,
            self._family,
            method=method,
            effects=effects,
            n_nodes=n_nodes,
            n_replicates=n_replicates,
            random_seed=random_seed,
            n_threads=n_threads,
            executor=executor,
            progressbar=progressbar,
        )

    def power(
        self,
        new_data: Any = None,
        *,
        values: Mapping[str, Any],
        sizes: Any = None,
        test: str = "small_sample",
        alpha: float = 0.05,
        n_replicates: int = 500,
        random_seed: Any = None,
        n_threads: int | None = None,
        executor: Any = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """How often each coefficient's test rejects, in studies simulated from stated `values`.

        The design is the model's own rows, whose response is not read, or `new_data`. `sizes`
        gives a curve over numbers of clusters, or over the argument of `new_data` if that is a
        function. `test` is "small_sample", which holds its size with few clusters, or "wald".
        """
        study = Study(new_data, values, sizes, test, alpha, n_replicates)
        self._family.need_independent("power()")
        planned = unfitted(self._design.problem, self._family)
        workers = Workers(n_threads, executor, progressbar)
        return power(planned, self._design, study, random_seed, workers)

    def test_effects(self, *, n_nodes: NodeChoice = "auto") -> "HausmanTest":
        """A Hausman-type test of random against fixed effects, with `statistic` and `p_value`."""
        from pmglmm.inference.hypotheses.hausman import hausman_test

        self._family.need_independent("test_effects")
        need_clusters(self._design.outline.terms, "test_effects")
        self._design.outline.response.need_true_likelihood("test_effects")
        return hausman_test(self._design.problem, self._family, n_nodes=n_nodes)

    def _summary(self) -> Summary:
        facts = describe_model(self._design, self._family)
        tables = []
        if self._design.outline.response.cluster_weights is None:
            tables = [Table("Priors", ["Parameter", "Distribution"], self._prior.describe(), 2)]
        if self._family.residual:
            return Summary("Linear model with correlated residuals", facts, tables)
        if not self._design.outline.terms:
            return Summary("Generalised linear model", facts, tables)
        facts += [("Mixing", self._design.outline.mixing)]
        return Summary("Generalised linear mixed model", facts, tables)

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()
