import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.design.support import build, cycle, sample

# The column names of R's model.matrix, with brackets put around the levels.
R_COLUMNS = {
    "x * a": "Intercept x a[q] a[r] x:a[q] x:a[r]",
    "a:x + z": "Intercept z a[p]:x a[q]:x a[r]:x",
    "b * a": "Intercept b[u] a[q] a[r] b[u]:a[q] b[u]:a[r]",
    "x:b + a + x": "Intercept a[q] a[r] x x:b[u]",
    "0 + a + b": "a[p] a[q] a[r] b[u]",
    "x + a - 1": "x a[p] a[q] a[r]",
    "0 + a:b": "a[p]:b[s] a[q]:b[s] a[r]:b[s] a[p]:b[u] a[q]:b[u] a[r]:b[u]",
    "a/x": "Intercept a[q] a[r] a[p]:x a[q]:x a[r]:x",
    "a/b": "Intercept a[q] a[r] a[p]:b[u] a[q]:b[u] a[r]:b[u]",
    "b %in% a + a": "Intercept a[q] a[r] b[u]:a[p] b[u]:a[q] b[u]:a[r]",
    "(x + z + b)^2": "Intercept x z b[u] x:z x:b[u] z:b[u]",
    "x * z * b - x:z:b": "Intercept x z b[u] x:z x:b[u] z:b[u]",
    "(x + z):b": "Intercept x:b[s] x:b[u] z:b[s] z:b[u]",
    "x/z/b": "Intercept x x:z x:z:b[u]",
}
WORDS = "x z a g 0 1 2 + + - * : / ^ | || ( ( ) ) , I( log( offset( factor( (1|g) ` . ="


def column_named(name, frame):
    column = np.ones(len(frame))
    for variable, level in re.findall(r"\b([a-z])\b(?:\[(\w)\])?", name):
        column = column * (frame[variable] == level if level else frame[variable])
    return column


@pytest.mark.parametrize(("terms", "expected"), R_COLUMNS.items())
def test_columns_are_those_of_r(terms, expected):
    problem = build(f"y ~ {terms} + (1|g)").problem
    assert list(problem.coef_names) == expected.split()
    assert_allclose(problem.x.T, [column_named(name, sample()) for name in expected.split()])
    assert problem.x.flags.f_contiguous


@pytest.mark.parametrize(
    "terms",
    [
        "x * a + I(z**2)",
        "bs(x, df=5):b + b",
        "poly(x, 3) + scale(z)",
        "C(a, Sum) * x",
        "cr(x, df=4) - 1",
    ],
)
def test_columns_are_those_of_formulaic(terms):
    from formulaic import model_matrix

    frame, new = sample(), sample().iloc[40:10:-3]
    theirs, ours = model_matrix(terms, frame), build(f"y ~ {terms} + (1|g)")
    for mine, other in [
        (ours.problem.x, theirs),
        (ours.encode(new).x, theirs.model_spec.get_model_matrix(new)),
    ]:
        assert_allclose(np.sort(mine), np.sort(other.to_numpy(float)), atol=1e-12)


def test_each_coefficient_knows_its_term():
    design = build("y ~ x * a + (1|g)")
    assert design.coef_terms == ("Intercept", "x", "a", "a", "x:a", "x:a")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", lambda d: d.x**2),
        ("I(-x^2 + 1)", lambda d: 1 - d.x**2),
        ("log(t, 2)", lambda d: np.log2(d.t)),
        ("np.hypot(x, z)", lambda d: np.hypot(d.x, d.z)),
        ("I((x > 0) + (z > 0))", lambda d: 1.0 * (d.x > 0) + (d.z > 0)),
        ("I((x > 0) | (z > 0))", lambda d: (d.x > 0) | (d.z > 0)),
        ("I(a == 'p')", lambda d: d.a == "p"),
        ("I(a.isin(['p', '~|)']))", lambda d: d.a == "p"),
        ("ifelse(b == 's', x, 0)", lambda d: d.x * (d.b == "s")),
        ("I(x - x.mean())", lambda d: d.x - d.x.mean()),
        ("I(small^4)", lambda d: d.small.astype(float) ** 4),
    ],
)
def test_expressions(term, expected):
    frame = sample(small=np.arange(60, dtype=np.int8))
    problem = build(f"y ~ {term} + (1|g)", frame).problem
    assert problem.coef_names == ("Intercept", term)
    assert_allclose(problem.x[:, 1], expected(frame))


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("factor(h)", ["1", "2", "3"]),
        ("C(h)", ["1", "2", "3"]),
        ("as.factor(whole)", ["2", "10"]),
        ("relevel(a, ref='r')", ["p", "q"]),
        ("factor(a, levels=c('q', 'r', 'p'))", ["r", "p"]),
        ("C(a, Treatment('q'))", ["p", "r"]),
    ],
)
def test_factors(term, levels):
    design = build(f"y ~ {term} + (1|g)", sample(whole=cycle(10.0, 1.0, 2.0)))
    assert design.problem.coef_names[1:] == tuple(f"{term}[{level}]" for level in levels)
    assert_array_equal(design.encode(design.frame[:1]).x, design.problem.x[:1])


@pytest.mark.parametrize("name", ["class", "a.b", "âge", "`my x`", "`a|b ~ (c`", "log", "np", "आयु"])
def test_unusual_names(name):
    frame = sample().rename(columns={"t": name.strip("`")})
    problem = build(f"y ~ {name} + log({name}) + (1|g)", frame).problem
    assert problem.coef_names[1] == name.strip("`")
    assert_allclose(problem.x[:, 1:].T, [sample().t, np.log(sample().t)])


def test_offsets_add_up():
    frame = sample()
    problem = build("y ~ offset(log(t)) + x + offset(z / 2) + (1|g)").problem
    assert_allclose(problem.offset, np.log(frame.t) + frame.z / 2)
    assert problem.coef_names == ("Intercept", "x")


def test_a_dot_stands_for_the_columns_that_the_response_does_not_read():
    frame = sample()[["y", "x", "t", "b", "g"]].rename(columns={"t": "my t"})
    design = build("I(y + 1) ~ . - g + (1|g)", frame)
    assert design.problem.coef_names == ("Intercept", "x", "my t", "b[u]")


@pytest.mark.parametrize(("bar", "n_levels"), [("|", 61), ("||", 201)])
def test_too_many_effects_are_refused(bar, n_levels):
    frame = sample(300, level=np.arange(300) % n_levels)
    with pytest.raises(ValueError, match=f"{n_levels} effects in one term"):
        build(f"y ~ (factor(level){bar}g)", frame)


def test_no_cluster_term():
    design = build("y ~ x")
    assert design.problem.terms == design.encode(sample()).terms == ()


def test_no_coefficients_at_all():
    assert build("y ~ 0 + (1|g)").problem.x.shape == (60, 0)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(1|g)", [("g", "Intercept", True)]),
        ("(x|g)", [("g", "Intercept x", True)]),
        ("(0 + x|g)", [("g", "x", True)]),
        ("(x - 1||g)", [("g", "x", True)]),
        ("(x + b||g)", [("g", "Intercept x b[u]", False)]),
        ("(0 + b|h)", [("h", "b[s] b[u]", True)]),
        ("(1|g) + (0 + x|g)", [("g", "Intercept", True), ("g", "x", True)]),
        ("1|g", [("g", "Intercept", True)]),
        ("1 + x||g", [("g", "Intercept x", False)]),
        ("+ + diag(x|g)", [("g", "Intercept x", False)]),
        ("us(x|g)", [("g", "Intercept x", True)]),
        ("(1|a:b)", [("a:b", "Intercept", True)]),
        ("(1|a/b/h)", [(name, "Intercept", True) for name in ("a", "b:a", "h:b:a")]),
    ],
)
def test_cluster_terms(terms, expected):
    frame = sample()
    found = build(f"y ~ {terms}", mixing="cauchy").problem.terms
    assert [
        (term.factor, " ".join(term.names), term.structure == "us") for term in found
    ] == expected
    for term in found:
        labels = frame[term.factor.split(":")].astype(str).agg(":".join, axis=1)
        assert list(map(str, term.labels[term.codes])) == labels.tolist()
        assert (term.n_clusters, term.mixing) == (labels.nunique(), "cauchy")
        if term.names == ("Intercept",):
            assert term.z is None
        else:
            assert_allclose(term.z.T, [column_named(name, frame) for name in term.names])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ x + (1|g)", "needs a response"),
        ("y = x + (1|g)", 'one "~"'),
        ("y ~ x + 1|g", "each cluster term in brackets"),
        ("y ~ x + (1|g", r'"\)" is missing'),
        ("y ~ x) + (1|g)", "closes nothing"),
        ("y ~ `x + (1|g)", "never closed"),
        ("y ~ (1|g) +", "a term is missing"),
        ("y ~ my x + (1|g)", "back-quotes"),
        ("y ~ (.|g)", "name each column"),
        ("y ~ 1|g + x", "each cluster term in brackets"),
        ("y ~ toep(0 + a|g)", "not a covariance structure"),
        ("y ~ diag(x|g, hom=TRUE)", "takes no options"),
        ("y ~ x^2 + (1|g)", r"write I\(x\^2\)"),
        ("y ~ 1/x + (1|g)", "can only be added"),
        ("y ~ x * (1|g)", "can only be added"),
        ("y ~ (0|g)", "needs effects left of one bar"),
        ("y ~ (x|1)", "needs effects left of one bar"),
        ("y ~ (1|g) + (x|g)", r'"Intercept\|g" twice'),
        ("y ~ (1|a:b) + (1|b:a)", "twice"),
        ("y ~ y + (1|g)", "both sides"),
        ("cbind(y) ~ (1|g)", "two counts"),
        ("y ~ offset() + (1|g)", "offset takes one value"),
        ("y ~ sqr(t) + (1|g)", 'Did you mean "sqrt"'),
        ("y ~ I(x +) + (1|g)", "not a valid expression"),
        ("y ~ I(a * 2) + (1|g)", "arithmetic needs numbers"),
        ("y ~ I(max(x, 0)) + (1|g)", "cannot be computed"),
        ("y ~ np.diff(x) + (1|g)", "59 values for 60 rows"),
        ("y ~ relevel(a, 'k') + (1|g)", "not among the levels"),
        ("y ~ factor(a, levels=['p']) + (1|g)", 'leaves out "q", "r"'),
        ("y ~ offset(poly(x, 2)) + (1|g)", "2 columns"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nested too deeply"),
        (None, "formula must be text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_formula_says_what_is_wrong(formula, message):
    with pytest.raises(ValueError, match=message):
        build(formula)


def test_garbled_formulas_build_or_raise_value_error():
    rng, frame = np.random.default_rng(1), sample()
    words = WORDS.split()
    outcomes = set()
    for _ in range(1500):
        formula = f"y ~ {' '.join(rng.choice(words, rng.integers(1, 6)))} + (1|h)"
        try:
            outcomes.add(np.isfinite(build(formula, frame).problem.x).all())
        except (ValueError, UserWarning):
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_only_its_own_transforms_need_formulaic(monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    monkeypatch.setitem(sys.modules, "formulaic.transforms", None)
    design = build("y ~ x * a + factor(h) + I(z^2) + offset(log(t)) + (x|g)")
    assert len(design.problem.coef_names) == 10
    with pytest.raises(ValueError, match="formulaic"):
        build("y ~ bs(x, df=4) + (1|g)")
