import numpy as np
import pytest

from tests.families.categorical.support import arrays, dense, integrator, lower, true_aux

RAGGED = [1, 2, 3, 5, 9, 30]
KINDS = ["categorical", "logit"]
# Each link compiles a kernel of its own.
LINKS = [pytest.param(link, marks=pytest.mark.slow) for link in ("probit", "cloglog")]


@pytest.mark.parametrize("kind", KINDS + LINKS)
@pytest.mark.parametrize(
    ("q", "sd", "n"), [(1, 3.0, 801), (2, 0.05, 41), (2, 1.0, 131), (2, 3.0, 261), (3, 0.7, 41)]
)
def test_values_and_effects_match_a_dense_grid(kind, q, sd, n):
    y, eta, codes, factor = arrays(kind, q, RAGGED[: 7 - q], sd)
    weights = np.random.default_rng(1).choice([0.0, 0.5, 1.0, 2.0], len(y))
    loglik, mean, spread = dense(kind, y, eta, codes, factor, n, weights)
    exact, point = (
        integrator(kind, y, codes, q, weights=weights),
        (lower(factor), true_aux(kind, q)),
    )
    found = exact.by_cluster(eta, *point)
    assert not found.n_doubtful
    np.testing.assert_allclose(found.loglik, loglik, atol=1e-5)
    (effects,) = exact.effects(eta, *point)
    np.testing.assert_allclose(effects.mean, mean, atol=1e-4)
    np.testing.assert_allclose(effects.sd, spread, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("q", "sizes", "sd", "n_nodes", "n"), [(2, [203, 4], 0.2, "auto", 41), (4, [2, 4], 0.4, 9, 17)]
)
def test_a_large_cluster_and_many_effects_match_a_dense_grid(kind, q, sizes, sd, n_nodes, n):
    y, eta, codes, factor = arrays(kind, q, sizes, sd)
    found = integrator(kind, y, codes, q, n_nodes).by_cluster(eta, lower(factor), true_aux(kind, q))
    np.testing.assert_allclose(found.loglik, dense(kind, y, eta, codes, factor, n)[0], atol=1e-5)


@pytest.mark.parametrize("kind", KINDS + LINKS)
@pytest.mark.parametrize("sd", [0.0, 1.2])
@pytest.mark.parametrize(("q", "n_nodes"), [(1, 1), (2, 1), (2, 4), (2, "auto"), (3, 2), (5, 1)])
def test_gradients_match_differences(kind, q, n_nodes, sd):
    y, eta, codes, factor = arrays(kind, q, [*RAGGED, 200], sd)
    rng, point = np.random.default_rng(2), (eta, lower(factor), true_aux(kind, q))
    rule = integrator(kind, y, codes, q, n_nodes, rng.uniform(0.5, 2, len(y)))
    found, step = rule.by_cluster(*point), 1e-5
    level = int(rule.refinable)  # an accurate rule gives the gradient of the exact integral

    def loglik(eta, scale, aux):
        """A lone sd, unlike a Cholesky factor, has no sign."""
        return rule.by_cluster(eta, np.abs(scale) if q == 1 else scale, aux, level=level).loglik

    for moved in range(3):
        way = [(i == moved) * rng.normal(size=part.shape) for i, part in enumerate(point)]
        up, down = (
            loglik(*(part + h * d for part, d in zip(point, way, strict=True)))
            for h in (step, -step)
        )
        slope = np.bincount(codes, (found.d_eta * way[0]).sum(axis=1))
        slope += found.d_scale @ way[1] + found.d_aux @ way[2]
        tolerance = 1e-4 if n_nodes == "auto" else 1e-6
        np.testing.assert_allclose(slope, (up - down) / (2 * step), atol=tolerance)


@pytest.mark.parametrize("kind", KINDS + LINKS)
@pytest.mark.parametrize("n_nodes", [1, "auto"])
def test_extreme_parameters_give_no_nan(kind, n_nodes):
    y, eta, codes, factor = arrays(kind, 2, RAGGED[:4])
    rule = integrator(kind, y, codes, 2, n_nodes)
    for size in [1e3, 1e30, 1e300, np.inf, np.nan]:
        for point in [(eta * size, lower(factor)), (eta, lower(factor) * size)]:
            found = rule.by_cluster(*point, true_aux(kind, 2))
            assert (found.loglik < np.inf).all()
            assert all(np.isfinite(slopes).all() for slopes in found[1:4])


@pytest.mark.parametrize("kind", KINDS)
def test_draws_of_effects_have_the_right_moments(kind):
    y, eta, codes, factor = arrays(kind, 2, [4], 1.5)
    _, mean, sd = dense(kind, y, eta, codes, factor, 101)
    copies, rng = 2000, np.random.default_rng(3)
    rule = integrator(kind, np.tile(y, copies), np.repeat(np.arange(copies), 4), 2)
    (draws,) = rule.sample_effects(np.tile(eta, (copies, 1)), lower(factor), true_aux(kind, 2), rng)
    assert (np.abs(draws.mean(axis=0) - mean[0]) < 4 * sd[0] / copies**0.5).all()
    np.testing.assert_allclose(draws.std(axis=0), sd[0], rtol=0.06)
