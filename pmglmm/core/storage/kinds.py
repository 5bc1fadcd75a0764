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
    "structure": "pmglmm.bayes.structure.Structure",  # in a PyMC model
    "summary": "pmglmm.report.summary.Summary",
    "summary table": "pmglmm.report.summary.Table",
    "comparison": "pmglmm.report.comparison.Comparison",
    "integration check": "pmglmm.report.integration.IntegrationCheck",
    "clustering test": "pmglmm.estimation.clustering.ClusteringTest",
    "hausman test": "pmglmm.estimation.hausman.HausmanTest",
    "mean-variance test": "pmglmm.estimation.homogeneity.MeanVarianceTest",
    "overdispersion test": "pmglmm.estimation.overdispersion.OverdispersionTest",
    # Families
    "family": "pmglmm.families.base.Family",
    "registered family": "pmglmm.families.registered.Registered",
    # The data as arrays
    "problem": "pmglmm.problem.Problem",
    "response": "pmglmm.problem.Response",
    "cluster term": "pmglmm.problem.ClusterTerm",
    "basis": "pmglmm.basis.Basis",
    "block basis": "pmglmm.stacking.BlockBasis",
    # The fitted formula
    "design": "pmglmm.design.build.Design",
    "aliases": "pmglmm.design.aliasing.Aliases",
    "factor": "pmglmm.design.clusters.Factor",
    "labels": "pmglmm.design.columns.Labels",
    "encoder": "pmglmm.design.encoder.Encoder",
    "encoder term": "pmglmm.design.encoder._Term",
    "expression": "pmglmm.design.expressions.Expression",
    "python expression": "pmglmm.design.first_release.restore_expression",
    "atom": "pmglmm.design.formula.Atom",
    "table": "pmglmm.design.frames.Table",
    "layout": "pmglmm.design.matrix.Layout",
    "recipe": "pmglmm.design.matrix.Recipe",
    "recipe part": "pmglmm.design.matrix.Part",
    "predictor": "pmglmm.design.predictors.Predictor",
    # Estimates
    "estimate": "pmglmm.estimation.estimate.Estimate",
    "linear estimate": "pmglmm.estimation.linear.LinearEstimate",
    "options": "pmglmm.estimation.estimate.Options",
    "doubt": "pmglmm.estimation.estimate.Doubt",
    "parameters": "pmglmm.parameters.Parameters",
    "covariance": "pmglmm.parameters.Covariance",
    "aux": "pmglmm.parameters.Aux",
    "warning": "pmglmm.errors.PmglmmWarning",
    "accuracy warning": "pmglmm.errors.AccuracyWarning",
    "convergence warning": "pmglmm.errors.ConvergenceWarning",
    "data warning": "pmglmm.errors.DataWarning",
    "degenerate fit warning": "pmglmm.errors.DegenerateFitWarning",
    # Priors
    "prior": "pmglmm.estimation.priors.Prior",
    "prior piece": "pmglmm.estimation.priors.Piece",
    "given density": "pmglmm.bayes.priors.Density",
    "flat density": "pmglmm.estimation.default_priors._flat",
    "log-normal density": "pmglmm.estimation.default_priors._log_normal",
    "lkj density": "pmglmm.correlation.lkj_log_density",
    # A model of a Dask frame
    "partitioned design": "pmglmm.design.partitioned.build.PartitionedDesign",
    "partitioned estimate": "pmglmm.estimation.fixed.PartitionedEstimate",
    "intercept table": "pmglmm.estimation.fixed_parts.InterceptTable",
    "preparation": "pmglmm.estimation.fixed_parts.Preparation",
    "held": "pmglmm.design.partitioned.held.Held",
    "outline": "pmglmm.likelihood.partitions.Outline",
    "outline response": "pmglmm.likelihood.partitions.OutlineResponse",
    "outline term": "pmglmm.likelihood.partitions.OutlineTerm",
    "absent": "pmglmm.likelihood.partitions.Absent",
}

# The functions that take the fields, where the class of the result depends on them.
MAKERS = {
    "family": "pmglmm.families.restore_family",
    "registered family": "pmglmm.families.registered.restore_registered",
}
