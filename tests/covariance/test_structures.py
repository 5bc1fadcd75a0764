"""Each structure's mathematics, against its matrix written out."""

import numpy as np
import pytest

from pmglmm.covariance import STRUCTURES
from pmglmm.fitting.optimisation.blocks import density_block, likelihood_block

NAMES = tuple("abcd")
UNITS = np.array([0.5, 1.0, 2.0, 3.0])


def build(name):
    return STRUCTURES[name]("g", NAMES[:1] if STRUCTURES[name].serial else NAMES)


@pytest.mark.parametrize("corr", [-1 / 3, -0.2, 0.0, 0.6, 1.0])
def test_compound_symmetry_holds_up_to_both_ends(corr):
    shared = corr + (1 - corr) * np.eye(4)
    assert build("cs").matrix(np.append(UNITS, corr)) == pytest.approx(
        np.outer(UNITS, UNITS) * shared
    )
    assert build("homcs").matrix(np.array([2.0, corr])) == pytest.approx(4 * shared)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("name", STRUCTURES)
def test_coordinates_invert_and_have_their_derivatives(name, bounded):
    covariance, rng = build(name), np.random.default_rng(0)
    units = UNITS[: len(covariance.names)]
    block = likelihood_block(covariance, units)
    if bounded:
        block = density_block(covariance, units, covariance.bounds)
    free = block.free(values := covariance.arbitrary(rng))
    found = block(free)
    assert found.values == pytest.approx(values, abs=1e-8)
    assert found.point == pytest.approx(covariance.scale(values), abs=1e-8)
    for step, *columns in zip(
        1e-6 * np.eye(len(free)), found.d_values.T, found.d_point.T, strict=True
    ):
        after, before = block(free + step), block(free - step)
        changes = (after.values - before.values, after.point - before.point)
        assert np.concatenate(columns) == pytest.approx(np.concatenate(changes) / 2e-6, abs=1e-6)
