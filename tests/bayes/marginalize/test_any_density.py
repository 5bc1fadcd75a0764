"""Models without a built-in family, against a dense grid over their own log-density."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

import pmglmm
from tests.bayes.marginalize.support import (
    BINARY,
    COUNT,
    LEVEL,
    POSITIVE,
    REAL,
    VISIT,
    G,
    J,
    N,
    X,
    effect,
    eta,
    grid_loglik,
    marginal_loglik,
    robust,
    trial_point,
    unit,
)  # fmt: skip
from tests.bayes.models import interpreted  # noqa: F401
from tests.families import distributions

pytestmark = pytest.mark.stack
ONE_HOT, EACH = np.eye(N)[G], np.arange(N)
PRICES = np.c_[POSITIVE, POSITIVE[::-1], X**2]

WIDE = REAL.reshape(N, J)


def check(build, names=("u",), rows=None, *, dense=False, atol=2e-5, **options):
    with pm.Model(**options) as model:
        build()
    point, marginal = trial_point(model), pmglmm.marginalize(model, list(names))
    expected = grid_loglik(model, names, rows or {"y": G}, point, dense).sum()
    assert marginal_loglik(marginal)(point) == pytest.approx(expected, abs=atol)
    return model, marginal


INDEXINGS = {
    "take": lambda u: u.take(G),
    "negative positions": lambda u: u[G - N],
    "data": lambda u: u[pm.Data("g", G)],
    "negative data": lambda u: u[pm.Data("g", G - N)],
    "twice": lambda u: u[::-1][pm.Data("h", np.arange(2 * N) // 2)][2 * (N - 1 - G)],
    "repeat": lambda u: pt.repeat(u, J),
    "uneven repeat": lambda u: pt.repeat(u, np.full(N, J)),
    "tile": lambda u: pt.tile(u, (J, 1)).T.ravel(),
    "broadcast": lambda u: pt.broadcast_to(u[:, None], (N, J)).reshape((-1,)),
    "outer": lambda u: pt.outer(u, pt.ones(J)).flatten(),
    "one-hot": lambda u: ONE_HOT @ u,
    "one-hot data": lambda u: pm.math.dot(pm.Data("design", ONE_HOT), u),
    "einsum": lambda u: pt.einsum("i,j->ij", u, np.ones(J)).ravel(),
    "joined": lambda u: pt.concatenate([u[:2], u[2:]])[G],
    "joined, by data": lambda u: pt.concatenate([u[:2], u[2:]])[pm.Data("g", G)],
    "stacked": lambda u: pt.stack([u] * J, axis=1)[G, VISIT],
    "assigned": lambda u: pt.zeros(N + 1)[1:].set(u)[G + 1],
}


@pytest.mark.parametrize("form", INDEXINGS)
def test_every_way_of_indexing(form):
    check(lambda: robust(INDEXINGS[form](effect()) + pm.Normal("b") * X))


def weibull():
    return pm.Weibull.dist(pm.Gamma("shape", 4, 3), pt.exp(eta()))


def two_normals():
    mean = eta()
    return [pm.Normal.dist(mean, 0.8), pm.Normal.dist(mean + 1, 2.0)]


def shifted(mean, size):
    return pm.math.exp(pm.Normal.dist(mean, 0.9, size=size))


def cuts():
    return pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)


RESPONSES = {
    "sigma by row": lambda: pm.Normal("y", eta(), pt.exp(pm.Normal("c") * X / 4), observed=REAL),
    "an effect in the scale": lambda: pm.Normal("y", 0, pt.exp(eta()), observed=REAL),
    "censored": lambda: pm.Censored("y", weibull(), None, 1.3, observed=POSITIVE.clip(0, 1.3)),
    "censored gamma": lambda: pm.Censored(
        "y", pm.Gamma.dist(2.5, pt.exp(pt.tanh(eta()))), None, 1.3, observed=POSITIVE.clip(0, 1.3)
    ),
    "censored t": lambda: pm.Censored(
        "y", pm.StudentT.dist(4, mu=eta()), -1, None, observed=REAL.clip(-1)
    ),
    "tobit": lambda: pm.Censored("y", pm.Normal.dist(eta()), -1, 1, observed=REAL.clip(-1, 1)),
    "truncated": lambda: pm.Truncated("y", pm.Logistic.dist(eta()), lower=0, observed=POSITIVE),
    "truncated normal": lambda: pm.TruncatedNormal("y", eta(), 1, lower=0, observed=POSITIVE),
    "truncated twice": lambda: pm.TruncatedNormal("y", eta(), 1, lower=-4, upper=4, observed=X),
    "hurdle": lambda: pm.HurdlePoisson("y", 0.7, pt.exp(pt.tanh(eta())), observed=COUNT),
    "zero-inflated": lambda: pm.ZeroInflatedNegativeBinomial(
        "y", psi=pm.Beta("psi", 4, 2), mu=pt.exp(eta()), alpha=3.0, observed=COUNT
    ),
    "mixture": lambda: pm.Mixture("y", pm.Dirichlet("w", [2, 2]), two_normals(), observed=REAL),
    "normal mixture": lambda: pm.NormalMixture(
        "y", [0.3, 0.7], eta()[:, None] + np.array([0, 1]), [1, 2], observed=REAL
    ),
    "gamma": lambda: pm.Gamma("y", 3, 3 * pt.exp(-eta()), observed=POSITIVE),
    "rice": lambda: pm.Rice("y", nu=pt.exp(pt.tanh(eta())), sigma=0.4, observed=POSITIVE),
    "angles": lambda: pm.VonMises("y", 0.2, pt.exp(pt.tanh(eta()) + 1), observed=np.arctan(REAL)),
    "guessing": lambda: pm.Bernoulli("y", 0.25 + 0.75 * pt.sigmoid(eta()), observed=BINARY),
    "ordered probit": lambda: pm.OrderedProbit("y", eta(), cuts(), observed=LEVEL),
    "ordered, with data": lambda: pm.OrderedLogistic(
        "y", eta(), cuts(), observed=pm.Data("level", LEVEL)
    ),
    "categorical": lambda: pm.Categorical("y", logit_p=eta()[:, None] * [0, 1, -1], observed=LEVEL),
    "a softmax with vast terms": lambda: pm.Categorical(
        "y",
        pm.math.softmax(pm.Normal("b", shape=3) - pt.exp(unit())[G, None] * PRICES, 1),
        observed=LEVEL,
    ),
    "multinomial": lambda: pm.Multinomial(
        "y", 2, pm.math.softmax(eta()[:, None] * [0, 1, -1], 1), observed=2 * np.eye(3)[LEVEL]
    ),
    "own density": lambda: pm.CustomDist(
        "y", eta(), logp=lambda y, m: -pt.log(pt.cosh(y - m)), observed=REAL
    ),
    "own graph": lambda: pm.CustomDist("y", eta(), dist=shifted, observed=POSITIVE),
    "a loading by row": lambda: pm.Bernoulli(
        "y", logit_p=unit()[G] * pt.exp(pm.Normal("b") * X), observed=BINARY
    ),
    "one effect used twice": lambda: pm.Bernoulli(
        "y", logit_p=(u := unit())[G] + pm.Normal("b") * X * u[G], observed=BINARY
    ),
    "a crossed factor": lambda: robust(effect()[G] + pm.Normal("v", shape=J)[VISIT]),
}


@pytest.mark.parametrize("form", RESPONSES)
def test_every_kind_of_response(form):
    check(RESPONSES[form])


LATENTS = {
    "Student's t": lambda: pm.StudentT("u", 6, mu=pm.Normal("a"), sigma=0.5, shape=N),
    "gamma": lambda: pt.log(pm.Gamma("u", k := pm.Gamma("k", 6, 2), k, shape=N)),
    "beta": lambda: pm.Beta("u", 2, pm.Gamma("k", 6, 2), shape=N),
    "uniform": lambda: pm.Uniform("u", -1, pm.Gamma("k", 6, 3), shape=N),
    "log-normal": lambda: pm.LogNormal("u", pm.Normal("a"), 0.4, shape=N),
    "truncated": lambda: pm.TruncatedNormal("u", pm.Normal("a"), 1, lower=0, shape=N),
    "mixture": lambda: pm.NormalMixture("u", [0.4, 0.6], [-1, 1], [0.5, 0.6], shape=N),
    "flat": lambda: pm.Flat("u", shape=N),
    "restricted by a transform": lambda: pm.Normal(
        "u", shape=N, default_transform=pm.distributions.transforms.log, initval=np.ones(N)
    ),
    "by cluster": lambda: pm.Logistic("u", pm.Normal("a") * X[:N], 0.3 + EACH / 9),
}


@pytest.mark.parametrize("form", LATENTS)
def test_every_distribution_of_effects(form):
    check(lambda: robust(LATENTS[form]()[G]))


@pytest.mark.parametrize("mixing", ["Normal", "Gumbel"])
@pytest.mark.parametrize("wrap", [pm.Data, lambda name, value: value])
def test_clusters_without_rows_and_responses_that_share_effects(mixing, wrap):
    first, second = G % 4, np.array([1, 4, 4])

    def build():
        u = getattr(pm, mixing)("u", pm.Normal("a"), 0.8, dims="child")
        robust(u[wrap("g", first)] + pm.Normal("v", shape=J)[VISIT])
        pm.Poisson("count", pt.exp(pm.Normal("b") * u[second]), observed=COUNT[:3])
        pm.Potential("penalty", -0.1 * u[:2] ** 2)

    rows = {"y": first, "count": second, "penalty": [0, 1]}
    check(build, rows=rows, coords={"child": list("abcdef")})


def test_responses_of_several_dimensions():
    check(
        lambda: robust(effect() + pm.Normal("b", shape=(J, 1)), WIDE.T),
        rows={"y": np.tile(EACH, J)},
    )
    check(lambda: robust(effect(), WIDE.T), rows={"y": np.tile(EACH, J)})
    mean, cov = (lambda: effect()[:, None] * np.ones(J)), np.eye(J) + 0.3
    check(lambda: pm.MvStudentT("y", 5, mu=mean(), scale=cov, observed=WIDE), rows={"y": EACH})


def test_a_potential_that_is_summed():
    def rows():
        return pm.logp(pm.Logistic.dist(eta()), REAL)

    with pm.Model() as by_row:
        pm.Potential("y", 0.5 * rows())
    expected = grid_loglik(by_row, ["u"], {"y": G}, point := trial_point(by_row)).sum()
    for total in (lambda x: (x.sum() + 6) / 2 - 3, lambda x: pt.dot(x, np.full(len(G), 0.5))):
        with pm.Model() as model:
            pm.Potential("y", total(rows()))
        found = marginal_loglik(pmglmm.marginalize(model))(point)
        assert found == pytest.approx(expected, abs=2e-5)


def test_a_mixture_of_whole_clusters():
    def build():
        mean = eta()
        sums = (pt.zeros(N)[G].inc(pm.logp(pm.Normal.dist(mean, s), REAL)) for s in (1, 2))
        pm.Potential("y", pt.logaddexp(*sums))

    check(build, rows={"y": EACH})


def test_two_effects():
    def correlated():
        chol = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(0.7))[0]
        u = pm.MvNormal("u", pm.Normal("a", shape=2), chol=chol, shape=(N, 2))
        pm.Logistic("y", u[G, BINARY], pt.exp(0.3 * u[G, 1]), observed=REAL)

    check(correlated, atol=1e-4)


def test_an_effect_for_each_pair_of_rows_and_effects_of_effects():
    with pm.Model() as model:
        u, v = pm.Normal("u", 0, 0.8, shape=N), unit("v", N // 2)
        noise = np.ones(len(G))
        pm.Normal("y", u[G] + v[G // 2], noise, observed=REAL)
    cov = 0.64 * (G[:, None] == G) + (G[:, None] // 2 == G // 2) + np.diag(noise)
    found = marginal_loglik(pmglmm.marginalize(model, ["u", "v"]))({})
    assert found == pytest.approx(stats.multivariate_normal.logpdf(REAL, cov=cov), abs=1e-5)


def test_rows_without_an_effect():
    with pm.Model() as model:
        u = pt.concatenate([[0.0], unit(shape=N - 1)])
        pm.Normal("y", u[G], np.ones(len(G)), observed=REAL)
    cov = (G[:, None] == G) * (G > 0) + np.eye(len(G))
    found = marginal_loglik(pmglmm.marginalize(model))({})
    assert found == pytest.approx(stats.multivariate_normal.logpdf(REAL, cov=cov), abs=1e-5)


def test_more_than_three_effects_by_laplace():
    z = np.column_stack([X**k for k in range(4)])
    with pm.Model() as model:
        pm.Normal("y", (unit(shape=(N, 4))[G] * z).sum(axis=1), np.ones(len(G)), observed=REAL)
    with pytest.raises(ValueError, match=r'"y" \(Normal\) ties 4 effects.*n_nodes=1'):
        pmglmm.marginalize(model, "u")
    cov = (G[:, None] == G) * (z @ z.T) + np.eye(len(G))
    found = marginal_loglik(pmglmm.marginalize(model, n_nodes=1))({})
    assert found == pytest.approx(stats.multivariate_normal.logpdf(REAL, cov=cov))


@pytest.mark.parametrize(
    "response",
    [
        lambda: pm.Laplace("y", eta(), 1, observed=REAL),
        lambda: pm.Normal("y", effect()[G] ** 2, 0.6, observed=2 * POSITIVE),
    ],
    ids=["kinks", "two peaks"],
)
@pytest.mark.one_stack
@pytest.mark.filterwarnings("error::pmglmm.AccuracyWarning")
def test_awkward_integrands(response):
    check(response, dense=True, atol=2e-4)


@pytest.mark.one_stack
@pytest.mark.filterwarnings("error::pmglmm.AccuracyWarning")
def test_an_effect_on_a_concentration_that_is_huge_in_the_tails():
    with pm.Model() as model:
        size = pt.exp(pm.Normal("u", 0, pm.Normal("sd", 4), shape=N))[G]
        pm.BetaBinomial("y", n=9, alpha=0.3 * size, beta=0.7 * size, observed=COUNT)
    u, k = np.linspace(-7, 7, 2001)[:, None, None], np.arange(9)
    size, y = np.exp(8 * u), COUNT[:, None]
    draws = np.where(k < y, 0.3 * size + k, 0.7 * size + k - y) / (size + k)  # from Pólya's urn
    rows = special.comb(9, COUNT) * draws.prod(axis=-1)
    clusters = stats.norm.pdf(u.ravel()) @ rows.reshape(-1, N, J).prod(axis=-1) * 0.007
    found = marginal_loglik(pmglmm.marginalize(model))({"sd": 8.0})
    assert found == pytest.approx(np.log(clusters).sum(), abs=1e-5)


@pytest.mark.one_stack
def test_effects_that_sum_to_zero_within_each_cluster():
    with pm.Model() as model:
        u = pm.ZeroSumNormal("u", pm.HalfNormal("sd"), shape=(N, 2))
        pm.Normal("y", u[G, BINARY], observed=REAL)
    if model.logp(u, sum=False)[0].ndim == 0:  # PyMC 5.28.0 sums this density over the clusters
        with pytest.raises(ValueError, match='"u" cannot be integrated out'):
            pmglmm.marginalize(model)
        return
    signs = 2 * BINARY - 1
    cov = (G[:, None] == G) * np.outer(signs, signs) / 2 + np.eye(len(G))
    found = marginal_loglik(pmglmm.marginalize(model))({"sd_log__": 0.0})
    assert found == pytest.approx(stats.multivariate_normal.logpdf(REAL, cov=cov), abs=1e-5)


def test_a_sparse_matrix_times_a_vector():
    check(lambda: robust(pytensor.sparse.dot(sparse.csr_matrix(ONE_HOT), effect())))


@pytest.mark.parametrize("names", [None, ["u", "v"]])
@pytest.mark.parametrize("n_first", [2, 3])
def test_each_arm_of_a_trial_has_a_variable_of_its_own(names, n_first):
    sd = np.where(n_first > EACH, 1.5, 2.5)
    with pm.Model() as model:
        a = pm.Normal("a")
        arms = pm.Normal("u", a, 1.5, shape=n_first), pm.Normal("v", a, 2.5, shape=N - n_first)
        pm.Bernoulli("y", logit_p=pt.concatenate(arms)[G], observed=BINARY)
    u = np.linspace(-8, 8, 401)
    rows = stats.bernoulli.pmf(BINARY, special.expit(0.3 + sd[G] * u[:, None]))
    clusters = stats.norm.pdf(u) @ rows.reshape(-1, N, J).prod(axis=-1) * 0.04
    found = marginal_loglik(pmglmm.marginalize(model, names))({"a": 0.3})
    assert found == pytest.approx(np.log(clusters).sum(), abs=1e-5)


@pytest.mark.one_stack
@pytest.mark.filterwarnings("error::pmglmm.AccuracyWarning")
def test_a_density_that_overflows_far_out_is_not_in_doubt():
    y = np.where(G < 3, 1, 30 * COUNT + 1)
    with pm.Model() as model:
        mean = pt.exp(4 * unit())[G]
        pm.HurdleNegativeBinomial("y", psi=0.9, mu=mean, alpha=pm.Gamma("k", 9, 2), observed=y)
    k = 4.0

    def by_row(log_mean):  # Far out, PyMC 5's own density is infinite, so it is no reference.
        log_odds = log_mean - np.log(k)
        zero = k * special.log_expit(-log_odds)
        counts = np.log(special.comb(y + k - 1, y)) + y * special.log_expit(log_odds) + zero
        return np.log(0.9) + counts - np.log(-np.expm1(zero))

    found = marginal_loglik(pmglmm.marginalize(model, "u"))({"k_log__": np.log(k)})
    assert found == pytest.approx(distributions.grid_loglik(by_row, 0, G, 4).sum(), abs=1e-4)


def test_an_effect_counts_only_where_the_parameters_are_valid():
    with pm.Model() as model:
        pm.Poisson("y", pm.Normal("u", pm.Normal("a", 0.5), 0.4, shape=2), observed=[0, 0])
    expected = 2 * (0.08 - 0.7 + stats.norm.logcdf((0.7 - 0.16) / 0.4))
    found = marginal_loglik(pmglmm.marginalize(model))({"a": 0.7})
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "response", [robust, lambda m: pm.Bernoulli("y", logit_p=m, observed=BINARY)]
)
def test_a_negative_scale_has_no_density(response):
    with pm.Model() as model:
        response(pm.Normal("u", 0, pm.Normal("sd", 1), shape=N)[G])
    assert marginal_loglik(pmglmm.marginalize(model))({"sd": -1.0, "sigma_log__": 0.0}) == -np.inf


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize(
    "kind", [pm.Logistic.dist, lambda m: pm.Censored.dist(pm.Normal.dist(m), -9, 9)]
)
def test_missing_responses(kind):
    seen = np.arange(len(G)) % 5 > 0
    with pm.Model() as complete:
        complete.register_rv(kind(eta()[seen]), "y", observed=REAL[seen])
    with pm.Model() as model:
        model.register_rv(kind(eta()), "y", observed=np.where(seen, REAL, np.nan))
    expected = grid_loglik(complete, ["u"], {"y": G[seen]}, point := trial_point(complete)).sum()
    assert marginal_loglik(pmglmm.marginalize(model))(point) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("mixing", ["Normal", "Gumbel"])
def test_new_data(mixing):
    with pm.Model(coords={"child": range(N)}) as model:
        u = getattr(pm, mixing)("u", pm.Normal("a"), 0.8, dims="child")
        mean = u[pm.Data("g", G)] + pt.dot(pm.Data("x", X[:, None]), pm.Normal("b", shape=1))
        pm.OrderedLogistic("y", mean, cuts(), observed=pm.Data("level", LEVEL), shape=mean.shape)
    marginal, g = pmglmm.marginalize(model), np.array([7, 0, 3, 3, 7, 2, 0])
    for one in (model, marginal):
        one.set_dim("child", 8, range(8))
        pm.set_data({"g": g, "x": REAL[:7, None], "level": LEVEL[5:12]}, model=one)
    expected = grid_loglik(model, ["u"], {"y": g}, point := trial_point(model)).sum()
    assert marginal_loglik(marginal)(point) == pytest.approx(expected, abs=2e-5)


def test_data_that_were_built_in_cannot_change_in_silence():
    model, marginal = check(lambda: robust(pm.Data("design", ONE_HOT) @ effect()))
    with pytest.raises(ValueError, match="cannot be replaced"):
        marginal_loglik(pm.observe(marginal, {"y": X}))(trial_point(model))
    pm.set_data({"design": ONE_HOT[::-1]}, model=marginal)
    with pytest.raises(ValueError, match="marginalize it again"):
        marginal_loglik(marginal)(trial_point(model))


@pytest.mark.parametrize("n_nodes", ["auto", 1, 5])
def test_the_gradient_matches_differences(n_nodes):
    with pm.Model() as model:
        u = pm.Gamma("u", k := pm.Gamma("k", 6, 2), k, shape=N)
        robust(pm.Normal("v", shape=J)[VISIT] * u[G])
        pm.Potential("second", -pm.HalfNormal("w") * u[:3])
    marginal = pmglmm.marginalize(model, "u", n_nodes=n_nodes)
    point, value = trial_point(marginal), marginal.compile_logp()
    way = {name: np.random.default_rng(2).normal(size=x.shape) for name, x in point.items()}
    up, down = (value({k: x + h * way[k] for k, x in point.items()}) for h in (1e-5, -1e-5))
    slope = marginal.compile_dlogp()(point) @ np.concatenate(list(way.values()), axis=None)
    assert slope == pytest.approx((up - down) / 2e-5, abs=1e-3)


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("u", pm.Normal("a"), shape=N), POSITIVE[:N], observed=X[:N])
        found = marginal_loglik(pmglmm.marginalize(model))({"a": np.float32(0.5)})
    assert found == pytest.approx(
        stats.norm.logpdf(X[:N], 0.5, np.hypot(1, POSITIVE[:N])).sum(), 1e-5
    )
