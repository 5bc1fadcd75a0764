"""The two kernels that serve a reduced rank agree for other families too."""

import numpy as np
import pandas as pd
import pytest

from pmglmm.core.problem import ClusterTerm
from pmglmm.integration.laplace.integrator import LaplaceIntegrator
from pmglmm.integration.linked.low_rank import LowRankIntegrator
from tests.families.support import Case, draw

CASES = [Case("bernoulli", "probit"), Case("negativebinomial", "log"), Case("cumulative", "logit")]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_one_node_over_the_latent_variables_is_laplaces_approximation(case):
    rng = np.random.default_rng(0)
    codes, response, eta = draw(case, rng, [3, 5, 9], 1.0)
    z = rng.normal(size=(len(codes), 4))
    terms = (ClusterTerm("g", codes, pd.RangeIndex(3), z, tuple("abcd"), "rr"),)
    point = (eta, rng.normal(0, 0.4, 7), case.aux)
    found = LowRankIntegrator(response, terms, case.family, 1).by_cluster(*point)
    expected = LaplaceIntegrator(response, terms, case.family).by_cluster(*point)
    for ours, theirs in zip(found[:4], expected[:4], strict=True):
        assert ours == pytest.approx(theirs, abs=1e-6)
