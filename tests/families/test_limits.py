"""Censored and truncated responses, against SciPy's distributions on a dense grid."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pmglmm
from pmglmm.core.problem import Response
from pmglmm.families.limited import with_limits
from pmglmm.inference.simulation.censoring import Censoring
from tests.families.distributions import Known, grid_loglik, log_density
from tests.families.support import integrator
from tests.families.test_more_families import WITH_TAILS, clustered
from tests.oracles import central_difference

QUICK = ("weibull", "t", "poisson", "hurdle_gamma")
CASES = [pytest.param(c, marks=[] if c.name in QUICK else pytest.mark.slow) for c in WITH_TAILS]


def log_between(distribution, low, high, discrete):
    if hasattr(distribution, "psi"):  # apart from the zeros, beside which a small part is lost
        kept, psi, hurdle = distribution
        inside = log_between(kept, np.maximum(low, 1) if hurdle else low, high, discrete)
        inside = np.log(psi) + inside - hurdle * kept.logsf(0)
        return np.logaddexp(inside, np.where(low <= 0, np.log1p(-psi), -np.inf))
    low = low - 1 if discrete else np.where(low == 0, -1.0, np.nextafter(low, -np.inf))
    above, below = ((f(low), f(high)) for f in (distribution.sf, distribution.cdf))
    return np.log(np.where(below[1] < 0.5, below[1] - below[0], above[0] - above[1]))


def limited(case, kind, response):
    """Columns of that kind, and the ranges that they stand for."""
    y, discrete = response.y, case.family.discrete
    turn, none = np.arange(len(y)) % 4, np.full(len(y), np.inf)
    under, over = (y - 1, y + 2) if discrete else (y - 0.3 * abs(y), y + 0.2 * abs(y))
    if kind == "event":
        event = (turn < 2) | (y == 12)
        return {"event": event * 1.0}, (y + discrete * ~event, np.where(event, y, none)), None
    if kind == "status":
        ends = np.where(turn == 0, -none, y), np.where(turn == 2, none, y)
        return {"status": np.array([0.0, 1, 2, 1])[turn]}, ends, None
    if kind == "interval":
        ends = np.choose(turn, [y, under, -none, under]), np.choose(turn, [y, over, over, none])
        return dict(zip(("low", "high"), ends, strict=True)), ends, None
    bounds = np.where(turn == 0, -none, under), np.where((turn == 1) | (over == 0), none, over)
    return dict(zip(("lb", "ub"), bounds, strict=True)), (y, y), bounds


@pytest.mark.parametrize("kind", ["event", "status", "interval", "truncated"])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_integral_and_its_gradients(case, kind):
    codes, response, eta, _ = clustered(case, [1, 2, 4, 9], 0.5)
    columns, (low, high), bounds = limited(case, kind, response)
    family, discrete = with_limits(case.family, columns), case.family.discrete
    whole = Response(response.y, {**response.columns, **columns})
    family.check(whole, "y")

    def by_row(at):
        own = case.at(at)
        exact = (low == high) & (low == response.y)
        found = np.where(exact, log_density(own, response.y), log_between(own, low, high, discrete))
        found = found - (log_between(own, *bounds, discrete) if bounds else 0.0)
        return np.where(np.isfinite(found), found, -np.inf)

    found = integrator(family, whole, codes).by_cluster(eta, [0.5], case.aux)
    assert_allclose(found.loglik, grid_loglik(by_row, eta, codes, 0.5), 0, 2e-6)
    assert found.n_doubtful == 0
    rule = integrator(family, whole, codes, 1)  # whose gradient takes third derivatives

    def total(point):
        return rule.by_cluster(eta + point[0], point[1], point[2:], order=0).loglik.sum()

    found = rule.by_cluster(eta, [0.5], case.aux)
    gradient = np.r_[found.d_eta.sum(), found.d_scale.sum(), found.d_aux.sum(axis=0)]
    assert_allclose(gradient, central_difference(total, np.r_[0, 0.5, case.aux]), 1e-5, 1e-5)


@pytest.mark.parametrize(
    ("name", "lb", "ub"),
    [
        ("gaussian", 6, 7),
        ("poisson", 1, 3),
        ("poisson", 14, np.inf),
        ("gamma", 0.5, 2),
        ("weibull", 0, 1e-3),
    ],
)
def test_truncated_draws_follow_the_part_however_far_out(name, lb, ub):
    case, n = Known(name), 3000
    family, own = with_limits(case.family, ["lb", "ub"]), case.at(0.3)
    y = family.sample(np.random.default_rng(0), np.full(n, 0.3), case.aux, lb=lb, ub=ub) * 1.0
    assert ((y >= lb) & (y <= ub)).all()
    points = np.quantile(y, [0.2, 0.5, 0.8], method="lower")
    with np.errstate(divide="ignore"):
        part, whole = (
            log_between(own, np.full(3, lb), end, family.discrete)
            for end in (points, np.full(3, ub))
        )
    assert_allclose((y[:, None] <= points).mean(axis=0), np.exp(part - whole), atol=2 / np.sqrt(n))


@pytest.mark.slow
def test_a_poisson_count_truncated_above_under_large_slopes():
    """Far out, the logarithms of the density and of the bound's probability cancel."""
    import pymc as pm

    rng, g, most = np.random.default_rng(0), np.arange(6).repeat(9), 11
    x, y, sd = rng.normal(0, 1.3, 54), rng.integers(most + 1, size=54), np.array([1.5, 1.0])
    u = np.stack(np.meshgrid(*[np.linspace(-6, 6, 301)] * 2), axis=-1).reshape(-1, 2)
    counts, expected = np.arange(most + 1), 0.0
    for rows in np.arange(54).reshape(6, 9):
        eta = 0.6 + (u * sd) @ np.array([np.ones(9), x[rows]])
        terms = special.log_softmax(eta[..., None] * counts - special.gammaln(counts + 1), axis=2)
        joint = terms[:, np.arange(9), y[rows]].sum(axis=1) + stats.norm.logpdf(u).sum(axis=1)
        expected += special.logsumexp(joint) + 2 * np.log(0.04)

    with pm.Model() as own:
        term = pmglmm.Term("g", groups=g, z=np.c_[np.ones(54), x], sd=sd)
        options = {"family": "poisson", "limits": {"ub": most}, "observed": y}
        pmglmm.MixedEffects("y", eta=np.full(54, 0.6), terms=[term], **options)
    with pm.Model() as latent:
        effects = pm.Normal("effects", 0, sd, shape=(6, 2))
        counts = pm.Poisson.dist(pm.math.exp(0.6 + effects[g, 0] + effects[g, 1] * x))
        pm.Truncated("y", counts, upper=most, observed=y)
    for model in (own, pmglmm.marginalize(latent)):
        assert model.compile_logp()({}) == pytest.approx(expected, abs=1e-3)


def survival_data(n_clusters=60):
    rng = np.random.default_rng(3)
    g = np.arange(n_clusters).repeat(6)
    x = rng.normal(size=len(g))
    time = np.exp(1 + 0.5 * x + rng.normal(0, 0.6, n_clusters)[g]) * rng.weibull(2.5, len(g))
    end = rng.uniform(1, 8, len(g))
    data = pd.DataFrame({"time": np.minimum(time, end), "event": time < end, "x": x, "g": g})
    return data.assign(
        high=data.time.where(data.event), status=np.where(data.event, "none", "right")
    )


DATA, FORMULA = survival_data(), "Surv(time, event) ~ x + (1|g)"
NEW = pd.DataFrame({"x": [-1.0, 1.0], "g": [3, 999]})


@pytest.fixture(scope="module")
def model():
    return pmglmm.Model(FORMULA, DATA, family="weibull")


@pytest.fixture(scope="module")
def fit(model):
    return model.fit_ml()


@pytest.mark.parametrize(
    "left",
    ["censored(time, status)", "interval(time, high)", "truncated(Surv(event=event, time), lb=0)"],
)
def test_other_spellings_give_the_same_fit(fit, left):
    other = pmglmm.Model(f"{left} ~ x + (1|g)", DATA, family="weibull").fit_ml()
    assert other.n_obs == len(DATA)
    assert_allclose(other.table[["estimate", "se"]], fit.table[["estimate", "se"]], 1e-4)
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-4)


def test_survival_curves_for_a_known_a_typical_and_an_average_cluster(fit):
    alpha, sd, times = fit.aux["alpha"], fit.sd.iloc[0], np.array([0, 0.5, 3, 12])
    eta = fit.coef["Intercept"] + fit.coef["x"] * NEW.x.to_numpy()[:, None]

    def curve(effect):
        return stats.weibull_min.sf(
            times, alpha, scale=np.exp(eta + effect) / special.gamma(1 + 1 / alpha)
        )

    average = integrate.quad_vec(lambda u: curve(sd * u) * stats.norm.pdf(u), -9, 9)[0]
    assert_allclose(fit.survival(times, NEW, given="typical"), curve(0.0), 1e-10)
    assert_allclose(fit.survival(times, NEW, given="population"), average, atol=1e-8)
    known = fit.survival(times, NEW, interval=True)
    own = curve(fit.effects["g"].loc[3].iloc[0])
    assert_allclose(known["estimate"], [own[0], average[1]], atol=1e-6)
    assert list(known["lower"].columns) == list(times)
    assert (known["lower"] <= known["estimate"]).all(axis=None)
    assert ((known["estimate"] <= known["upper"]) & (known["upper"] <= 1 + 1e-12)).all(axis=None)


def test_time_ratios_and_hazard_ratios(fit):
    curves = fit.survival(2.0, pd.DataFrame({"x": [0.0, 1.0]}), given="typical").to_numpy()
    ratios, b, alpha = fit.hazard_ratios(), fit.coef["x"], fit.aux["alpha"]
    assert ratios.loc["x", "estimate"] == pytest.approx(np.log(curves[1, 0]) / np.log(curves[0, 0]))
    slopes = np.array([0, -alpha, 0, -b])
    assert ratios.loc["x", "se"] / ratios.loc["x", "estimate"] == pytest.approx(
        np.sqrt(slopes @ fit.cov @ slopes), 1e-4
    )
    assert fit.ratios().loc["x", "estimate"] == pytest.approx(np.exp(b))
    with pytest.raises(ValueError, match="not one number"):
        pmglmm.Model(FORMULA, DATA, family="lognormal").fit_ml().hazard_ratios()


def test_residuals_and_simulation(fit):
    residuals = fit.residuals(kind="quantile", random_seed=1)
    some = DATA[:30]
    below = 1 - np.diag(fit.survival(some.time, some, given="population"))
    gap = stats.norm.cdf(residuals[:30]) - below
    assert abs(gap[some.event]).max() < 0.1
    assert gap[~some.event].min() > -0.1
    assert gap[~some.event].mean() > 0.1
    assert 0.85 < residuals.std() < 1.15
    assert (fit.residuals(kind="deviance")[~DATA.event] > 0).all()
    assert (fit.simulate(NEW, n_replicates=3, random_seed=1) > 0).all(axis=None)
    with pytest.raises(ValueError, match="these are censored"):
        fit.residuals(kind="pearson")
    with pytest.raises(ValueError, match="how a response comes to be censored"):
        fit.power(DATA)


def test_the_bootstrap_censors_its_data_as_the_observed_were():
    """A rate's logarithm has the variance 1 / events, so uncensored refits would vary far less."""
    data = DATA.assign(time=DATA.time.clip(upper=1.5), event=DATA.event & (DATA.time < 1.5))
    fit = pmglmm.Model("Surv(time, event) ~ 1", data, family="exponential").fit_ml()
    found = fit.confint(method="bootstrap", level=0.6827, n_replicates=300, random_seed=1).iloc[0]
    assert (found.upper - found.lower) / 2 == pytest.approx(data.event.sum() ** -0.5, rel=0.15)


@pytest.mark.parametrize("late", [False, True])
def test_new_limits_have_the_distribution_of_the_unseen_ones(late):
    rng, n = np.random.default_rng(0), 40_000
    time, end, entry = rng.exponential(size=n), rng.uniform(1, 3, n), rng.uniform(0, 2, n) * late
    time, end, entry = (one[np.minimum(time, end) > entry] for one in (time, end, entry))
    columns = {"event": (time < end) * 1.0, "lb": entry}
    family = with_limits(Known("exponential").family, columns)
    censoring = Censoring(family, Response(np.minimum(time, end), columns))
    new = censoring.apply(rng, np.full(len(time), 99.0))
    assert_allclose(np.quantile(new.y, [0.2, 0.5, 0.8]), np.quantile(end, [0.2, 0.5, 0.8]), 0.03)
    assert (new.y >= np.minimum(time, end)).all()


@pytest.mark.parametrize("name", ["poisson", "gamma"])
def test_limits_that_all_rows_share_stay(name):
    rng = np.random.default_rng(0)
    seen, y = rng.poisson(4, (2, 200)) + 0.5 * (name == "gamma")
    status = [1.0 + (one >= 6) - (one <= 2) for one in (seen, y)]
    family = with_limits(Known(name).family, ["status"])
    new = Censoring(family, Response(seen.clip(2, 6), {"status": status[0]})).apply(rng, y)
    assert_allclose([new.y, new.columns["status"]], [y.clip(2, 6), status[1]])


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("interval(time, high)", "into which intervals"),
        ('censored(time, ifelse(event, "left", "right"))', "beyond two limits"),
    ],
)
def test_the_bootstrap_cannot_tell_when_rows_were_inspected(left, message):
    fit = pmglmm.Model(f"{left} ~ x", DATA, family="exponential").fit_ml()
    with pytest.raises(ValueError, match=message):
        fit.confint(method="bootstrap")


@pytest.mark.parametrize("kappa", [0.01, 1.5, 80.0, 1e5])
@pytest.mark.parametrize("p", [1e-9, 0.002, 0.4, 0.999])
def test_the_beta_binomial_tails_hold_for_many_trials(p, kappa):
    y = np.arange(3001.0)
    terms = stats.betabinom.logpmf(y, 3000, p * kappa, (1 - p) * kappa)
    expected = np.logaddexp.accumulate(terms)[:-1], np.logaddexp.accumulate(terms[::-1])[-2::-1]
    found = Known("beta_binomial").family.tails_at(y[:-1:37], special.logit(p), [kappa], trials=3e3)
    assert_allclose(found, np.array(expected)[:, ::37], 1e-6, 1e-7)


def test_a_truncated_fit_draws_within_the_limits_of_new_rows():
    data = DATA.assign(start=DATA.time / 3)
    fit = pmglmm.Model("truncated(time, lb=start) ~ x + (1|g)", data, family="weibull").fit_ml()
    fit = pickle.loads(pickle.dumps(fit))
    assert (
        fit.simulate(NEW.assign(start=[9, 30]), n_replicates=20, random_seed=1).min(axis=1)
        >= [9, 30]
    ).all()
    assert len(fit.predict(NEW)) == 2
    with pytest.raises(ValueError, match="limits of each new row"):
        fit.simulate(NEW, n_replicates=1)


def test_a_formula_for_the_shape_with_effects_goes_with_censoring(fit):
    larger = pmglmm.Model([FORMULA, "alpha ~ x"], DATA, family="weibull").fit_ml()
    assert pmglmm.anova(fit, larger)["p_value"].iloc[1] > 0.01
    assert_allclose(larger.survival([2], NEW), fit.survival([2], NEW), atol=0.03)
    assert np.isfinite(larger.residuals(kind="quantile", random_seed=0)).all()


def test_a_dask_frame_gives_the_same_fit(fit):
    dd = pytest.importorskip("dask.dataframe")
    for left in ("interval(time, high)", "censored(time, status)"):
        model = pmglmm.Model(f"{left} ~ x + (1|g)", dd.from_pandas(DATA, 3), family="weibull")
        assert model.fit_ml().loglik == pytest.approx(fit.loglik, abs=1e-4)


@pytest.mark.stack
def test_pymc_has_the_same_likelihood(model, fit):
    import pymc as pm

    eta = fit.coef["Intercept"] + fit.coef["x"] * DATA.x
    limits = {"low": DATA.time, "high": DATA.high.fillna(np.inf)}
    with pm.Model() as own:
        pmglmm.RandomIntercept(
            "y",
            eta=eta,
            sd=fit.sd.iloc[0],
            groups=DATA.g,
            family="weibull",
            aux=fit.aux.to_dict(),
            observed=DATA.time,
            limits=limits,
        )
    assert own.compile_logp()({}) == pytest.approx(fit.loglik, abs=1e-3)
    built = model.to_pymc()
    given = {
        built[k]: v
        for k, v in dict(
            coef=fit.coef.to_numpy(), sd=fit.sd.to_numpy(), alpha=fit.aux["alpha"]
        ).items()
    }
    assert pm.do(built, given).compile_logp()({}) == pytest.approx(fit.loglik, abs=1e-3)


@pytest.mark.stack
def test_a_stored_posterior_has_the_limits(tmp_path, fit):
    import arviz as az

    model = pmglmm.Model("interval(time, high) ~ x + (1|g)", DATA, family="weibull")
    model.sample(
        method="independence", draws=300, chains=2, random_seed=1, progressbar=False
    ).to_netcdf(tmp_path / "a.nc")
    idata = az.from_netcdf(tmp_path / "a.nc")
    loglik = next(iter(pmglmm.compute_log_likelihood(idata).log_likelihood.data_vars.values()))
    assert fit.loglik - 4 < loglik.sum(loglik.dims[-1]).mean() < fit.loglik
    curves = model.survival(idata, [1, 3], NEW, given="population", random_seed=0)
    assert_allclose(curves["mean"], fit.survival([1, 3], NEW, given="population"), atol=0.02)


@pytest.mark.parametrize(
    ("left", "family", "message"),
    [
        ("Surv(time)", "weibull", r"Surv\(time, event\)"),
        ("Surv(x, time, event)", "weibull", "late entry"),
        ("Surv(time, event + 1)", "weibull", "Say which value is the event"),
        ("Surv(time, status)", "weibull", "holds labels"),
        ("Surv(x, event)", "weibull", "numbers above 0"),
        ("censored(time, event)", "gaussian", '"none", "left" or "right"'),
        ("interval(time, time - 1)", "gaussian", "lower end first"),
        ("interval(0 * time, high)", "weibull", "allow any response"),
        ("interval(log(x), high)", "gaussian", "missing or infinite"),
        ("truncated(time, lb=1)", "gaussian", "outside the limits"),
        ("truncated(time, lb=9, ub=0)", "gaussian", "must be below"),
        ("truncated(time, lower=0)", "gaussian", "lb, ub or both"),
        ("Surv(truncated(time, lb=0), event)", "gaussian", "outermost"),
        ("Surv(time, event)", "tweedie", "no distribution function"),
        ("Surv(time, event)", "bernoulli", "no amounts"),
    ],
)
def test_what_has_no_meaning_is_refused(left, family, message):
    with pytest.raises(ValueError, match=message):
        pmglmm.Model(f"{left} ~ 1 + (1|g)", DATA, family=family)


def test_a_row_without_either_end_is_dropped():
    data = DATA.assign(time=DATA.time.mask(DATA.g == 0))
    with pytest.warns(pmglmm.DataWarning, match=f"Dropped {(~DATA.event[:6]).sum()} of"):
        pmglmm.Model("interval(time, high) ~ x + (1|g)", data, family="weibull")
