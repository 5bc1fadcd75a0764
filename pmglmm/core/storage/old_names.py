"""Every name below `pmglmm.` that 0.1.0's pickles look up. The keys must never change."""

from typing import Any, NamedTuple


class Old(NamedTuple):
    """A name whose objects are read as records, and then translated."""

    kind: str
    arguments: str = ""  # the fields, if pickle passes them to a call, as it does for named tuples
    implied: Any = None  # a dict of the fields that the class itself stood for
    # Whether a pickle can start with it, so that no `reopen` comes first.
    first: bool = False


class Live(NamedTuple):
    """A name for which today's class stands: a result, a warning or a part of a PyMC graph."""

    path: str


def _family(name: str, thresholds: str = "shared") -> Old:
    return Old("family", implied={"name": name, "thresholds": thresholds})


OLD_NAMES: dict[str, Old | Live] = {
    "model.Model": Live("pmglmm.Model"),
    "fit.Fit": Live("pmglmm.Fit"),
    "bayes.mode.Mode": Live("pmglmm.Mode"),
    "bayes.distributions.Term": Old("term", first=True),
    "report.summary.Summary": Old("summary", first=True),
    "report.summary.Table": Old("summary table", "title header rows n_labels"),
    "report.comparison.Comparison": Live("pmglmm.Comparison"),
    "report.integration.IntegrationCheck": Live("pmglmm.IntegrationCheck"),
    "estimation.clustering.ClusteringTest": Live("pmglmm.ClusteringTest"),
    "estimation.hausman.HausmanTest": Live("pmglmm.HausmanTest"),
    "estimation.homogeneity.MeanVarianceTest": Live("pmglmm.MeanVarianceTest"),
    "estimation.overdispersion.OverdispersionTest": Live("pmglmm.OverdispersionTest"),
    "families.binomial.Bernoulli": _family("bernoulli"),
    "families.binomial.Binomial": _family("binomial"),
    "families.categorical.Categorical": _family("categorical"),
    "families.cluster_thresholds.ClusterThresholds": _family("cumulative", "cluster"),
    "families.cumulative.Cumulative": _family("cumulative"),
    "families.gamma.Gamma": _family("gamma"),
    "families.gaussian.Gaussian": _family("gaussian"),
    "families.hurdle.HurdleNegativeBinomial": _family("hurdle_negativebinomial"),
    "families.hurdle.HurdlePoisson": _family("hurdle_poisson"),
    "families.mean_variance.MeanVariance": _family("mean_variance"),
    "families.negativebinomial.NegativeBinomial": _family("negativebinomial"),
    "families.poisson.Poisson": _family("poisson"),
    "families.zero_inflated.ZeroInflatedNegativeBinomial": _family(
        "zero_inflated_negativebinomial"
    ),
    "families.zero_inflated.ZeroInflatedPoisson": _family("zero_inflated_poisson"),
    "families.registered._restore": Old("registered family", "packed name python"),
    "problem.Problem": Old("problem"),
    "problem.Response": Old("response"),
    "problem.ClusterTerm": Old("cluster term"),
    "basis.Basis": Old("basis"),
    "stacking.BlockBasis": Old("block basis"),
    "design.build.Design": Old("design"),
    "design.aliasing.Aliases": Old("aliases"),
    "design.clusters.Factor": Old("factor"),
    "design.columns.Labels": Old("labels"),
    "design.encoder.Encoder": Old("encoder"),
    "design.encoder._Term": Old("encoder term", "factor effects correlated mixing"),
    "design.expressions.Expression": Old("expression"),
    "design.formula.Atom": Old("atom"),
    "design.frames.Table": Old("table"),
    "design.matrix.Layout": Old("layout"),
    "design.matrix.Recipe": Old("recipe", "name term parts"),
    "design.matrix.Part": Old("recipe part", "atom position full"),
    "design.predictors.Predictor": Old("predictor"),
    "design.tokens.Token": Old("token", "kind text start end depth"),
    "estimation.estimate.Estimate": Old("estimate"),
    "estimation.linear.LinearEstimate": Old("linear estimate"),
    "estimation.estimate.Options": Old("options"),
    "estimation.estimate.Doubt": Old("doubt"),
    "parameters.Parameters": Old("parameters"),
    "parameters.Covariance": Old("covariance"),
    "parameters.Aux": Old("aux"),
    "errors.PmglmmWarning": Live("pmglmm.PmglmmWarning"),
    "errors.AccuracyWarning": Live("pmglmm.AccuracyWarning"),
    "errors.ConvergenceWarning": Live("pmglmm.ConvergenceWarning"),
    "errors.DataWarning": Live("pmglmm.DataWarning"),
    "errors.DegenerateFitWarning": Live("pmglmm.DegenerateFitWarning"),
    "estimation.priors.Prior": Old("prior"),
    "estimation.priors.Piece": Old("prior piece"),
    "bayes.priors.Density": Old("given density", "dist stack"),
    "estimation.default_priors._flat": Old("flat density"),
    "estimation.default_priors._log_normal": Old("log-normal density"),
    "correlation.lkj_log_density": Old("lkj density"),
    "design.partitioned.build.PartitionedDesign": Old("partitioned design"),
    "estimation.fixed.PartitionedEstimate": Old("partitioned estimate"),
    "estimation.fixed_parts.InterceptTable": Old("intercept table"),
    "estimation.fixed_parts.Preparation": Old("preparation"),
    "design.partitioned.held.Held": Old("held"),
    "likelihood.partitions.Outline": Old("outline"),
    "likelihood.partitions.OutlineTerm": Old("outline term"),
    "likelihood.partitions.Absent": Old("absent"),
    "bayes.structure.Structure": Old("structure", first=True),
    "bayes.variable.MarginalRV": Live("pmglmm.bayes.variable.MarginalRV"),
    "bayes.draws.Draw": Live("pmglmm.bayes.ops.draws.Draw"),
    "bayes.op.ClusterLoglik": Live("pmglmm.bayes.ops.op.ClusterLoglik"),
    "bayes.op.Fingerprint": Live("pmglmm.bayes.ops.op.Fingerprint"),
    "bayes.op.RowClusters": Live("pmglmm.bayes.ops.op.RowClusters"),
    "bayes.joint_priors.Bounded": Live("pmglmm.bayes.formula.joint_priors.Bounded"),
    "bayes.joint_priors.Linear": Live("pmglmm.bayes.formula.joint_priors.Linear"),
    "bayes.joint_priors.Partials": Live("pmglmm.bayes.formula.joint_priors.Partials"),
}
