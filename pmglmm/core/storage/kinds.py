"""What can be stored, by the name of its kind. The names are for ever, and the paths may change.

An object is stored as the arguments of its constructor, which are read from its attributes. One
that needs something else returns its fields from `_state()`. If its constructor does not take
those, it has a class method `_from_state`, or else an entry in `MAKERS`.
"""

KINDS = {
    # What users hold
    "model": "pmglmm.model.Model",
    "fit": "pmglmm.fit.Fit",
    "mode": "pmglmm.bayes.mode.Mode",
    "term": "pmglmm.bayes.distributions.Term",
    "structure": "pmglmm.bayes.ops.structure.Structure",  # in a PyMC model
    "summary": "pmglmm.report.summary.Summary",
    "summary table": "pmglmm.report.summary.Table",
    "comparison": "pmglmm.report.comparison.Comparison",
    "integration check": "pmglmm.report.integration.IntegrationCheck",
    "clustering test": "pmglmm.inference.hypotheses.clustering.ClusteringTest",
    "hausman test": "pmglmm.inference.hypotheses.hausman.HausmanTest",
    "mean-variance test": "pmglmm.inference.hypotheses.homogeneity.MeanVarianceTest",
    "overdispersion test": "pmglmm.inference.hypotheses.overdispersion.OverdispersionTest",
    "zeros test": "pmglmm.inference.hypotheses.zeros.ZerosTest",
    "marginal means": "pmglmm.report.marginal_means.MarginalMeans",
    # Families
    "family": "pmglmm.families.base.family.Family",
    "registered family": "pmglmm.families.custom.registered.Registered",
    "family with limits": "pmglmm.families.limited.Limited",
    "family with loadings": "pmglmm.families.loaded.WithLoadings",
    "family with formulas": "pmglmm.families.distributional.Distributional",
    "family with residual": "pmglmm.families.continuous.correlated.CorrelatedGaussian",
    # The data as arrays
    "occasions": "pmglmm.core.occasions.Occasions",
    "problem": "pmglmm.core.problem.Problem",
    "response": "pmglmm.core.problem.Response",
    "cluster term": "pmglmm.core.problem.ClusterTerm",
    "members": "pmglmm.core.problem.RowMembers",
    "series": "pmglmm.covariance.between.series.Series",
    "known covariance": "pmglmm.covariance.between.known.KnownCovariance",
    "basis": "pmglmm.core.basis.Basis",
    "linear predictor": "pmglmm.core.linear_predictor.LinearPredictor",
    # The fitted formula
    "design": "pmglmm.design.build.Design",
    "residual": "pmglmm.design.residual.Residual",
    "aliases": "pmglmm.design.aliasing.Aliases",
    "factor": "pmglmm.design.clusters.Factor",
    "linking": "pmglmm.design.links.linking.Linking",
    "known matrix": "pmglmm.design.links.known.KnownMatrix",
    "membership": "pmglmm.design.links.members.Membership",
    "labels": "pmglmm.design.frames.columns.Labels",
    "encoder": "pmglmm.design.encoder.Encoder",
    "fixed part": "pmglmm.design.encoder.FixedPart",
    "encoder term": "pmglmm.design.encoder._Term",
    "expression": "pmglmm.design.formula.expressions.ColumnExpression",
    "python expression": "pmglmm.design.formula.first_release.restore_expression",
    "atom": "pmglmm.design.formula.terms.Atom",
    "table": "pmglmm.design.frames.table.ColumnTable",
    "layout": "pmglmm.design.matrix.Layout",
    "recipe": "pmglmm.design.matrix.Recipe",
    "recipe part": "pmglmm.design.matrix.RecipePart",
    "predictor": "pmglmm.design.predictors.Predictor",
    # Estimates
    "estimate": "pmglmm.fitting.estimate.Estimate",
    "linear estimate": "pmglmm.fitting.gaussian.linear.LinearEstimate",
    "kenward-roger estimate": "pmglmm.inference.small_sample.kenward_roger.KenwardRogerEstimate",
    "options": "pmglmm.fitting.estimate.Options",
    "doubt": "pmglmm.fitting.estimate.Doubt",
    "parameters": "pmglmm.core.parameters.Parameters",
    "us covariance": "pmglmm.covariance.us.Unstructured",
    "diag covariance": "pmglmm.covariance.diag.Diagonal",
    "cs covariance": "pmglmm.covariance.cs.CompoundSymmetry",
    "homcs covariance": "pmglmm.covariance.homcs.HomogeneousSymmetry",
    "ar1 covariance": "pmglmm.covariance.ar1.Autoregressive",
    "ou covariance": "pmglmm.covariance.ou.OrnsteinUhlenbeck",
    "rr covariance": "pmglmm.covariance.rr.ReducedRank",
    "aux": "pmglmm.core.parameters.Aux",
    "warning": "pmglmm.core.errors.PmglmmWarning",
    "accuracy warning": "pmglmm.core.errors.AccuracyWarning",
    "convergence warning": "pmglmm.core.errors.ConvergenceWarning",
    "data warning": "pmglmm.core.errors.DataWarning",
    "degenerate fit warning": "pmglmm.core.errors.DegenerateFitWarning",
    # Priors
    "prior": "pmglmm.fitting.priors.Prior",
    "prior piece": "pmglmm.fitting.priors.Piece",
    "given density": "pmglmm.bayes.formula.priors.GivenDensity",
    "flat density": "pmglmm.fitting.default_priors._flat",
    "log-normal density": "pmglmm.fitting.default_priors._log_normal",
    "stretched beta density": "pmglmm.fitting.default_priors._stretched_beta",
    "lkj density": "pmglmm.covariance.correlation.lkj_log_density",
    # A model of a Dask frame
    "partitioned design": "pmglmm.design.partitioned.build.PartitionedDesign",
    "partitioned estimate": "pmglmm.fitting.fixed.estimates.PartitionedEstimate",
    "intercept table": "pmglmm.fitting.fixed.parts.InterceptTable",
    "preparation": "pmglmm.fitting.fixed.parts.Preparation",
    "held": "pmglmm.design.partitioned.held.Held",
    "outline": "pmglmm.integration.partitions.problem.Outline",
    "outline response": "pmglmm.integration.partitions.problem.OutlineResponse",
    "outline predictor": "pmglmm.integration.partitions.problem.OutlinePredictor",
    "outline term": "pmglmm.integration.partitions.problem.OutlineTerm",
    "absent": "pmglmm.integration.partitions.problem.Absent",
}

# The functions that take the fields, where the class of the result depends on them.
MAKERS = {
    "family": "pmglmm.families.restore_family",
    "registered family": "pmglmm.families.custom.registered.restore_registered",
}
