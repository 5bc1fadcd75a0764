"""The work along each line of nodes, where a second effect is in another parameter."""

import numpy as np
from numpy.testing import assert_allclose

from pmglmm.compiler.expressions import ordered
from pmglmm.integration.choice import build_integrator
from tests.sweep.oracle import loglik
from tests.sweep.studies import Study


def test_a_line_in_the_mean_is_concave_and_repeats_no_gamma_function():
    study = Study("weibull", features=frozenset({"effect"}), n_clusters=4)
    model, truth = study.model(), study.truth
    problem = model._design.problem
    integrator = build_integrator(problem.response, problem.terms, model._family, "auto")
    shape, (block,) = integrator._known["shape"], integrator.integrand.blocks
    assert shape.log_concave
    assert not shape.jointly_concave
    at_each_node = set(ordered([block.varying, *block.along_line], set(block.on_line)))
    assert any("gamma" in part.op for part in ordered([block.varying]))
    assert not any("gamma" in part.op for part in at_each_node - set(block.on_line))
    eta = np.column_stack(study.predictors(study.data, truth))
    found = integrator.by_cluster(eta, [truth.sd[0], truth.aux_sd], [])
    assert_allclose(found.loglik.sum(), loglik(study, truth, by_laplace=False), atol=1e-3)
