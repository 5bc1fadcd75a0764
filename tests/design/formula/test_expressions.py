"""Expressions mean what they mean in R, and a new row's value depends on that row alone."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pmglmm import DataWarning
from tests.design.support import build, cycle, sample

DATA = sample(
    f=cycle(True, False, False, True, True),
    day=pd.date_range("2020-12-01", periods=60, freq="3D"),
    dose=pd.Categorical(cycle("lo", "hi", "mid", "lo"), ["lo", "mid", "hi"], ordered=True),
)
MEANINGS = {
    "I(x > 0 & f)": lambda d: (d.x > 0) & d.f,
    "I(x > 0 | z > 0 & f)": lambda d: (d.x > 0) | ((d.z > 0) & d.f),
    "I(!x > 0 & f)": lambda d: (d.x <= 0) & d.f,
    "I(~f & (x > 0))": lambda d: ~d.f & (d.x > 0),
    "I(2^-x^2)": lambda d: 2 ** -(d.x**2),
    "I(2 * h %% 3)": lambda d: 2 * (d.h % 3),
    "I(2 * h % 3)": lambda d: (2 * d.h) % 3,
    "I(-h %/% 2L)": lambda d: (-d.h) // 2,
    "I(!h %in% 1:2)": lambda d: ~d.h.isin([1, 2]),
    "I(a %in% c('p', 'r'))": lambda d: d.a != "q",
    "I(dose > 'lo')": lambda d: d.dose != "lo",
    "I(ordered(h) >= 2)": lambda d: d.h >= 2,
    "I(a.codes)": lambda d: d.a.map({"p": 0, "q": 1, "r": 2}),
    "I(a.map({'p': 1, 'q': 5, 'r': 2}).astype('float'))": lambda d: d.a.map(
        {"p": 1, "q": 5, "r": 2}
    ),
    "pmax(x, z, t - 2)": lambda d: np.max([d.x, d.z, d.t - 2], axis=0),
    "np.max([x, z], axis=0)": lambda d: np.maximum(d.x, d.z),
    "np.max(c(x, z), axis=0)": lambda d: np.maximum(d.x, d.z),
    "ifelse(no=z, test=f, yes=x)": lambda d: d.x.where(d.f, d.z),
    "ifelse(x > 0 & log(x) > -1, 1, 0)": lambda d: d.x > np.exp(-1),
    "np.digitize(x, np.quantile(x, [0.3, 0.6]))": lambda d: pd.qcut(d.x, [0, 0.3, 0.6, 1], False),
    "cut(x, c(-Inf, quantile(x, 1:2/3), Inf), FALSE)": lambda d: pd.qcut(d.x, 3, False) + 1,
    "I(x - x[f].mean() + x[0])": lambda d: d.x - d.x[d.f].mean() + d.x[0],
    "I(x / sum(t, na.rm=TRUE))": lambda d: d.x / d.t.sum(),
    "I(poly(x, 2, raw=T)[:, 1])": lambda d: d.x**2,
    "I((day - min(day)).days)": lambda d: 3 * d.index,
    "I(day.month + (day > '2021-02-01'))": lambda d: d.day.dt.month + (d.day > "2021-02-01"),
    "dummy(a, 'r')": lambda d: d.a == "r",
    "as.numeric(f)": lambda d: d.f,
}


def design_of(terms, data=DATA):
    return build(f"y ~ {terms} + (1|g)", data)


@pytest.mark.parametrize("term", MEANINGS)
def test_meaning_in_the_fit_and_in_new_rows(term):
    design, expected = design_of(term), np.asarray(MEANINGS[term](DATA), dtype=float)
    assert design.problem.coef_names == ("Intercept", term)
    assert_allclose(design.problem.x[:, 1], expected)
    design = pickle.loads(pickle.dumps(design))
    for rows in ([5], [59, 2, 2], np.flatnonzero(DATA.x > 0.5), np.arange(60)[::-1]):
        assert_allclose(design.encode(DATA.iloc[rows]).x[:, 1], expected[rows])


def test_random_conditions_follow_the_precedence_of_r():
    """Python's `not`, `and` and `or` bind as R's `!`, `&` and `|` do."""
    rng, words = np.random.default_rng(0), {"!": "not", "&": "and", "|": "or", "^": "**"}
    clauses = ["x > 0", "f", "z ^ 2 < t - 1", "- x * 2 <= z", "h == 1", "! f", "! h + 1 > 2"]
    for _ in range(30):
        first, *rest = rng.choice(clauses, 4)
        text = first + "".join(f" {rng.choice(['&', '|'])} {clause}" for clause in rest)
        python = " ".join(words.get(word, word) for word in text.split())
        expected = [eval(python, row) for row in DATA.to_dict("records")]
        assert_array_equal(design_of(f"offset({text})").problem.offset, expected, text)


# The columns of R's model.matrix, where TRUE alone is spelt without its level.
@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x * f", "Intercept x f x:f"),
        ("f / x", "Intercept f f[False]:x f[True]:x"),
        ("x:f", "Intercept x:f[False] x:f[True]"),
        ("0 + x + f + b", "x f[False] f[True] b[u]"),
        ("f / b", "Intercept f f[False]:b[u] f[True]:b[u]"),
    ],
)
def test_booleans_are_factors(terms, names):
    columns = {"f[False]": ~DATA.f, "f[True]": DATA.f, "b[u]": DATA.b == "u"}
    frame, design = DATA.assign(Intercept=1, **columns), design_of(terms)
    expected = [frame[name.split(":")].astype(float).prod(axis=1) for name in names.split()]
    assert list(design.problem.coef_names) == names.split()
    assert_allclose(design.problem.x.T, expected)
    assert_allclose(design.encode(DATA.assign(f=1 * DATA.f)).x.T, expected)


def test_boolean_effects_without_an_intercept():
    (term,) = build("y ~ (0 + f|g)", DATA).problem.terms
    assert term.names == ("f[False]", "f[True]")
    assert_array_equal(term.z.T, [~DATA.f, DATA.f])


def test_ordered_has_polynomial_contrasts_and_an_ordered_column_does_not():
    assert design_of("dose").problem.coef_names[1:] == ("dose[mid]", "dose[hi]")
    problem = design_of("ordered(dose)").problem
    assert problem.coef_names[1:] == ("ordered(dose)[.L]", "ordered(dose)[.Q]")
    polynomials = np.array([[-1, 1], [0, -2], [1, 1]]) / np.sqrt([2, 6])
    assert_allclose(problem.x[:, 1:], polynomials[DATA.dose.cat.codes], atol=1e-12)


SEVEN = sample(7, x=[-2, -1.5, -0.2, 0.1, 0.4, 1.1, 3])


def test_natural_splines_are_those_of_r():
    """From predict(ns(x, df=3), c(-3, 0.3, 4)), and two rows of the second basis."""
    new = design_of("ns(x, df=3)", SEVEN).encode({"x": [-3, 0.3, 4]}, clusters=False)
    expected = [0.239874, 0.286433, -0.697472, -0.535103, 0.511874, 0.402054, 0.295229, -0.271188]
    assert_allclose(new.x[:, 1:].ravel("F"), [*expected, 1.295419], atol=1e-6)
    term = "0 + ns(x, knots=c(1, -1), intercept=TRUE, Boundary.knots=c(-1.8, 2))"
    expected = [-0.365136, 0.420982, -0.175153, 0.4358, 0.700613, 0.149015, -0.52546, -0.056303]
    assert_allclose(design_of(term, SEVEN).problem.x[[0, 3]].ravel("F"), expected, atol=1e-6)


@pytest.mark.parametrize("spline", ["bs", "splines::ns", "0 + cr", "0 + cc"])
def test_the_order_of_knots_does_not_matter(spline):
    first, second = (design_of(f"{spline}(x, knots=c({k}))") for k in ("0.5, -1", "-1, 0.5"))
    assert_array_equal(first.problem.x, second.problem.x)


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("cut(x, 3)", "(-2,-0.333] (-0.333,1.33] (1.33,3]"),  # R's
        ("cut(x, c(3, -2, 0), include.lowest=TRUE)", "[-2,0] (0,3]"),
        ("cut(x, c(-2, 0.1, Inf), c('lo', 'hi'), right=FALSE)", "lo hi"),
        ("interaction(a, b)", "p.s q.s r.s p.u q.u r.u"),
        ("factor(a, c('r', 'q', 'p'), c('R', 'other', 'other'))", "R other"),
        ("factor(h, c('3', '2', '1', '0'))", "3 2 1 0"),
        ("relevel(a, 2)", "q p r"),
        ("dummy(a, c('r', 'p'))", "r p"),
    ],
)
def test_levels(term, levels):
    design = design_of(f"0 + {term}", SEVEN)
    assert design.problem.coef_names == tuple(f"{term}[{level}]" for level in levels.split())
    for row in range(7):
        assert_array_equal(design.encode(SEVEN.iloc[[row]]).x[0], design.problem.x[row])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ifelse(b, x, 0)", "neither true nor false"),
        ("np.where(b, x, 0)", "neither true nor false"),
        ("ifelse(b.astype('bool'), x, 0)", "neither true nor false"),
        ("np.digitize(log(x), [0])", "missing or infinite"),
        ("I(f & b)", "neither true nor false"),
        ("I(h == '1')", "compares text with numbers"),
        ("I(a %in% 1:2)", "compares text with numbers"),
        ("I(a > 'p')", "have no order"),
        ("I(log(x) > 0)", "missing or infinite"),
        ("ifelse(sqrt(x) > 1, 'a', 'b')", "undefined"),
        ("cut(x, c(0, 1, 2))", "undefined"),
        ("I(0 < x < 1)", "do not chain"),
        ("I(f && x > 0)", 'Write "&"'),
        ("sqrt(t, z)", r"sqrt takes \(x\)"),
        ("np.maximum(x, z, t)", "takes 2 argument"),
        ("mean(x, 0.1)", "mean takes"),
        ("poly(x, z, degree=2)", "only the first argument"),
        ("poly(h, 4)", "number of distinct values"),
        ("bs(x, knots=9)", "lie outside"),
        ("ns(x, df=1000)", "limit"),
        ("dummy(a, 'k')", "not among the levels"),
        ("C(h, contr.treatment(2))", "for 2 levels"),
        ("I(x %in% 1:1e12)", "limit"),
        ("I(x.__class__)", "private"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        design_of(term)


def test_an_expression_too_deep_to_parse_is_refused():
    with pytest.raises(ValueError, match="too long"):
        design_of("I(" + "-" * sys.getrecursionlimit() + "x)")  # which PyTensor may have raised


@pytest.mark.parametrize(
    "term", ["I(x + np.arange(60))", "np.argsort(x)", "np.append(0, np.diff(x))", "np.roll(x, 1)"]
)
def test_values_that_go_by_position_cannot_be_predicted(term):
    with pytest.raises(ValueError, match="depends on other rows"):
        design_of(term).encode(DATA[::-1])


def test_a_column_in_an_expression_gets_the_doubts_of_a_bare_one():
    with pytest.warns(DataWarning, match="differ only by case"):
        design_of("I(v == 'Yes')", DATA.assign(v=cycle("Yes", "No", "yes ")))
    with pytest.warns(DataWarning, match="too long for floats"):
        design_of("I(v %% 7 + x)", DATA.assign(v=2**60 + DATA.g))
    with pytest.warns(DataWarning, match="20 infinite"):
        design_of("pmin(v, 5)", DATA.assign(v=cycle(1, 2, np.inf)))


def test_new_columns_are_brought_to_the_fitted_types():
    data = DATA.assign(day=DATA.day.dt.tz_localize("UTC"))
    design = design_of("I(h == 2) + I(~f) + I(dose < 'hi') + I(day.day) + I(a == 'p')", data)
    other = {"h": pd.Categorical(data.h), "f": 1 * data.f, "dose": data.dose.astype(str)}
    other["day"] = data.day.dt.tz_convert("America/Lima")
    assert_array_equal(design.encode(data.assign(**other)).x, design.problem.x)
    for change in ({"h": "1"}, {"a": 1}, {"day": "2021-01-01"}, {"day": DATA.day}, {"dose": "top"}):
        with pytest.raises(ValueError, match="Give it as in the fitted data"):
            design.encode(data.assign(**change))
    with pytest.warns(DataWarning, match='not fitted: "P"'):
        design.encode(data.assign(a="P"))
