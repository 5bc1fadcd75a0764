import gc
import itertools
import math
import pickle
import subprocess
import sys
import weakref

import numpy as np
import pytest
from scipy import special

from pmglmm.compiler import expressions as ex
from pmglmm.compiler.expressions.evaluation import program
from pmglmm.compiler.expressions.primitives import PRIMITIVES

x, a, b = map(ex.variable, "xab")
WIDE = np.concatenate([-np.geomspace(25, 1e-9, 40), np.geomspace(1e-9, 25, 40)])
POSITIVE = np.geomspace(1e-4, 1e6, 80)
FUNCTIONS = {
    **dict.fromkeys((np.exp, np.expm1, np.sin, np.cos, np.tan, np.arctan, np.tanh), WIDE),
    **dict.fromkeys((np.sinh, np.cosh, np.arcsinh, special.expit, special.log_expit), WIDE),
    **dict.fromkeys((special.ndtr, special.log_ndtr, special.erf, special.erfc), WIDE),
    **dict.fromkeys((np.log, np.log1p, np.sqrt, special.gammaln, special.digamma), POSITIVE),
    special.erfcx: WIDE,
    special.i0: np.concatenate([WIDE[:8], WIDE[-8:]]),
    special.i0e: np.geomspace(1e-2, 1e4, 80),
    (lambda x: np.logaddexp(x, 0.3 * x + 1)): WIDE,
    (lambda x: special.betaln(x, 2.5)): POSITIVE[:50],
    (lambda x: special.xlogy(x, x + 2)): POSITIVE,
    (lambda x: x**-1.7 + x**3 + 2.0 ** (1 / (1 + x))): POSITIVE,
}


def at(expression, values, **others):
    pairs = [(x, values), *((ex.variable(name), value) for name, value in others.items())]
    return ex.evaluate([expression], pairs)[0] + np.zeros(np.shape(values))


def as_on_lanes(expression, values):
    """By the formulas alone, with none of the short cuts that arrays have."""
    plain = program((expression,), (x,), False)
    assert all(PRIMITIVES[step.op].elementary for step in plain.steps if step.args)
    return ex.evaluate(plain.outputs, [(plain.inputs[0], values)])[0]


def derivatives(expression):
    found = [expression]
    for _ in range(3):
        found.append(ex.derivative(found[-1], x))
    return found


def count(op, outputs):
    return sum(step.op == op for step in program(tuple(outputs), (x, a, b), False).steps)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_traced_function_has_its_value_and_three_derivatives(function):
    points, chain = FUNCTIONS[function], derivatives(function(x))
    for evaluated in (at, as_on_lanes):
        np.testing.assert_allclose(evaluated(chain[0], points), function(points), rtol=1e-12)
    h = 1e-4 * (points if points[0] > 0 else 0.3)
    for f, slope in itertools.pairwise(chain):
        moved = [at(f, points + k * h) for k in (-2, -1, 1, 2)]
        expected = (moved[0] - 8 * moved[1] + 8 * moved[2] - moved[3]) / (12 * h)
        noise = 1e-13 * (1 + np.abs(moved[0])) / h
        for found in (as_on_lanes(slope, points), at(ex.gradient(f, [x])[0], points)):
            assert np.all(np.abs(found - expected) <= 1e-6 * np.abs(expected) + noise)


@pytest.mark.parametrize("n", range(7))
def test_polygamma(n):
    found = as_on_lanes(ex.polygamma(n, x), POSITIVE)
    np.testing.assert_allclose(found, special.polygamma(n, POSITIVE), rtol=2e-13)


@pytest.mark.parametrize(
    ("written", "point", "value", "slope"),
    [
        (lambda: np.log(np.exp(x)), 1e150, 1e150, 1),
        (lambda: np.log(special.expit(x)), -1e150, -1e150, 1),
        (lambda: np.log(1 / (1 + np.exp(-x))), -1e150, -1e150, 1),
        (lambda: np.log(1 - special.expit(x)), 1e150, -1e150, -1),
        (lambda: np.log1p(-special.expit(x)), 1e150, -1e150, -1),
        (lambda: np.log(1 + np.exp(x)), 1e150, 1e150, 1),
        (lambda: np.log(1 - special.ndtr(x)), 1e150, -5e299, -1e150),
        (lambda: np.log(1 - np.exp(x)), -1e-200, math.log(1e-200), -1e200),
        (lambda: np.log(1 - np.exp(x)), -200, -math.exp(-200), -math.exp(-200)),
        (lambda: np.log(1 - np.exp(-np.exp(x))), -1e150, -1e150, 1),
        (lambda: np.log(np.exp(x) ** a), 1e150, 2e150, 2),
        (lambda: np.log(a / np.exp(x) * special.expit(x)), 1e150, -1e150, -1),
        (lambda: special.gammaln(a * special.expit(x)), -1e150, 1e150, -1),
        (lambda: np.log(special.i0e(a * np.exp(x))), 600, -300 - math.log(4 * math.pi) / 2, -0.5),
        (lambda: np.log(special.i0(x)), 1e150, 1e150, 1),
        (lambda: np.logaddexp(a, -np.exp(x)), 1e150, 2, 0),
        (lambda: special.xlogy(a - 2, np.exp(-np.exp(x))), 1e150, 0, 0),
    ],
)
def test_the_tails_hold(written, point, value, slope):
    found = [float(at(f, point, a=2.0)) for f in derivatives(written())[:2]]
    assert found == pytest.approx([value, slope], rel=1e-13, abs=0)
    assert at(ex.gradient(written(), [x])[0], point, a=2.0) == pytest.approx(slope, rel=1e-13)


def test_a_branch_that_is_not_taken_leaves_no_nan():
    root = np.sqrt(x * a)
    f = np.exp(np.where(x > 0, root * np.log(x), np.where(x < -5, np.log(-x - 5), x * a)))
    for slope in (ex.derivative(f, x), ex.gradient(f, [x, a])[0]):
        assert at(slope, np.array([-6.0, -1.0, 0.0]), a=2.0) == pytest.approx(
            [-1, 2 / math.e**2, 2]
        )


def test_kinks_that_cancel_do_so_at_the_tie():
    rest = np.log1p(np.exp(-abs(x)))
    for softplus in (np.maximum(x, 0), x - np.minimum(0, x), x + np.maximum(-x, 0)):
        assert [at(f, 0.0) for f in derivatives(softplus + rest)[1:]] == [0.5, 0.25, 0]


def test_an_inner_node_can_be_an_input():
    inner = np.log(a)
    f = inner * x + a
    assert ex.gradient(f, [inner, a]) == [x, ex.constant(1)]
    assert ex.evaluate([f], [(inner, 3.0), (a, 1.0), (x, 2.0)]) == [7.0]
    assert ex.substitute([f], [(inner, b)])[0] is b * x + a


def test_value_and_derivatives_of_a_logit_share_one_exp():
    p = special.expit(x)
    outputs = derivatives(a * np.log(p) + b * np.log(1 - p))
    assert [count(op, outputs) for op in ("exp", "log1p", "log", "divide")] == [1, 1, 0, 1]


def test_hoisting_combines_what_is_invariant():
    f = np.log(a) + (a * np.exp(x) * b / np.sqrt(b) - special.gammaln(b)) + (x - a) / b
    (inner,), columns = ex.cut([f], [x])
    assert len(columns) == 4
    assert not any(ex.depends_on(column, x) for column in columns.values())
    values = dict(zip(columns, ex.evaluate(list(columns.values()), {a: 2.0, b: 3.5}), strict=True))
    assert ex.evaluate([inner], values | {x: 0.4})[0] == pytest.approx(at(f, 0.4, a=2.0, b=3.5))
    free, rest = ex.separated(np.where(a > 0, np.log(a) + x, b), [x])
    assert free is np.where(a > 0, np.log(a), b)
    assert rest is np.where(a > 0, x, 0)


def test_random_expressions_keep_their_values_and_gradients():
    rng = np.random.default_rng(0)
    steps = [np.add, np.subtract, np.multiply, np.logaddexp, np.maximum] * 2
    steps += [lambda p, q: p / (2 + q * q), lambda p, q: np.where(p > 0.1, q, 0), lambda p, q: -p]
    steps += [lambda p, q: np.log(special.expit(p) * (1 + q * q)), lambda p, q: 1 - 2.5 * p]
    for _ in range(150):
        given = {part: rng.normal(size=5) for part in (x, a, b)}
        pool = list(given.items())
        for _ in range(10):
            step, (i, j) = steps[rng.integers(len(steps))], rng.integers(len(pool), size=2)
            pool.append((step(pool[i][0], pool[j][0]), step(pool[i][1], pool[j][1])))
        f, expected = sum(part for part, _ in pool[-3:]), sum(value for _, value in pool[-3:])
        for same in (f, ex.hoisted(f, [x]), sum(ex.separated(f, [x]))):
            np.testing.assert_allclose(ex.evaluate([same], given)[0], expected, atol=1e-11)
        forward, reverse = ex.evaluate([ex.derivative(f, x), *ex.gradient(f, [x])], given)
        np.testing.assert_allclose(forward, reverse, atol=1e-11)


def test_kinks():
    for smooth in (np.log(special.expit(x)), abs(a) * x, np.where(x > 0, np.log(x), -np.inf)):
        assert not ex.may_have_kinks(smooth, [x])
    for rough in (abs(x - a), np.maximum(x, a), np.where(x > 0, x, 0), np.floor(x)):
        assert ex.may_have_kinks(rough, [x])


def test_what_cannot_be_traced_says_so():
    for call, words in ((bool, "np.where"), (math.exp, "math's"), (special.j0, "j0")):
        with pytest.raises(ex.TracingError, match=words):
            call(x)


def test_a_deep_graph_is_differentiated_pickled_and_freed():
    f = x
    for k in range(1500):
        f = np.sqrt(f + k)
    assert pickle.loads(pickle.dumps(f)) is f
    assert ex.depends_on(ex.gradient(f, [x])[0], x)
    reference = weakref.ref(f)
    del f
    gc.collect()
    assert reference() is None


def test_a_graph_is_the_same_in_another_process():
    code = (
        "from pmglmm.compiler.expressions import *; x, a = variable('x'), variable('a');"
        "print(hoisted(gradient(log_ndtr(a * x + a) * x, [x])[0], [x]).digest.hex())"
    )
    other = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    here = ex.hoisted(ex.gradient(ex.log_ndtr(a * x + a) * x, [x])[0], [x])
    assert other.stdout.strip() == here.digest.hex()
