"""What `marginalize` finds by itself, and what it refuses."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmglmm
from pmglmm.bayes.marginalize import survey
from pmglmm.bayes.marginalize.reading import scalars
from tests.bayes.marginalize.support import BINARY, REAL, VISIT, G, J, N, X, robust, unit
from tests.bayes.models import interpreted  # noqa: F401

pytestmark = pytest.mark.stack
CHOICES = {
    "the larger of crossed factors": (lambda: unit("v", J)[VISIT] + unit()[G], {"u"}),
    "the inner of nested ones": (lambda: pm.Normal("u", unit("v", 2)[np.arange(N) % 2])[G], {"u"}),
    "slopes with their intercepts": (lambda: unit()[G] + unit("v")[G] * X, {"u", "v"}),
    "clusters, not coefficients": (lambda: unit()[G] + np.vander(X, 9) @ unit("v", 9) / 99, {"u"}),
    "what a zero sum leaves": (
        lambda: pm.ZeroSumNormal("v", shape=N)[G] + unit("u", J)[VISIT],
        {"u"},
    ),
}


@pytest.mark.parametrize("form", CHOICES)
def test_what_is_found(form):
    mean, expected = CHOICES[form]
    with pm.Model() as model:
        robust(mean())
    marginal = pmglmm.marginalize(model)
    assert set(model.named_vars) - set(marginal.named_vars) == expected


def test_no_more_effects_are_taken_than_are_exact():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=sum(unit(f"u{k}")[G] * X**k for k in range(4)), observed=BINARY)
        pm.Normal("other", unit("v", J)[VISIT], observed=REAL)
    found = survey(model)
    described = [(one.names, one.n_effects, one.sizes.tolist()) for one in found.found]
    assert described == [(("u0", "u1", "u2"), 3, [J] * N), (("v",), 1, [N] * J)]
    assert found.reasons == {"u3": 'It shares rows with "u0".'}


def test_a_model_without_effects():
    with pm.Model() as model:
        robust((b := pm.Normal("b", shape=2))[0] + b[1] * X)
    with pytest.raises(ValueError, match=r'no effects to integrate out. "b" .* one cluster'):
        pmglmm.marginalize(model)


@pytest.mark.parametrize(
    ("effects", "reason"),
    [
        (lambda: unit("v")[G], 'no "u"'),
        (lambda: pm.ZeroSumNormal("u", shape=N)[G], r'"u" \(ZeroSumNormal\) are correlated'),
        (lambda: pm.MvNormal("u", np.zeros(N), np.eye(N) + 1)[G], "correlated with one another"),
        (lambda: pm.Poisson("u", 2, shape=N)[G], r'"u" \(Poisson\) is discrete'),
        (lambda: (u := unit())[G] - u[G - 1], r'"y" \(Bernoulli\) ties 6 effects'),
        (lambda: ((u := unit()) - u.mean())[G], "ties 6 effects"),
        (lambda: ((u := unit(shape=99)) - u.mean())[G], "combines 99 values"),
        (lambda: unit().cumsum()[G], "ties 6 effects"),
        (lambda: unit()[pm.Categorical("g", np.ones(N) / N, shape=len(G))], "random variable"),
        (
            lambda: (u := unit(), pm.Potential("p", -(u.sum() ** 2)))[0][G],
            r'"p" \(Potential\) ties',
        ),
        (lambda: pm.Normal("v", unit())[G], r'"v" \(Normal\) depends on the effects'),
        (lambda: (unit(), pm.Normal("b") * X)[1], "No observed variable"),
        (lambda: pt.sort(unit())[G], r'"y" \(Bernoulli\).*applies Sort'),
        (lambda: pt.j0(unit())[G], "applies j0"),
        (lambda: pt.tanh(unit()[G]) + np.where(VISIT == 2, np.nan, X), "NaN at element 2"),
    ],
)
def test_what_cannot_be_rewritten_says_why(effects, reason):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=effects(), observed=BINARY)
    with pytest.raises(ValueError, match=f'Cannot integrate "u" out.*({reason})'):
        pmglmm.marginalize(model, "u")


def test_a_misread_graph_is_refused(monkeypatch):
    monkeypatch.setitem(scalars.OPERATIONS, "Tanh", np.arctan)
    with pm.Model() as model:
        robust(pt.tanh(unit()[G]))
    with pytest.raises(ValueError, match=r'"y" \(StudentT\) did not match the original'):
        pmglmm.marginalize(model, "u")
