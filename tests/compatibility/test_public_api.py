"""What is public is for ever: names, signatures, and the columns of tables."""

import re
from functools import cache

import pytest

import pmglmm
from tests.bayes.posteriors.support import QUIET, cbpp, sampled
from tests.compatibility import public_api

PINNED = public_api.PINNED.read_text(encoding="utf-8").splitlines()
REFRESH = "run `python -m tests.compatibility.public_api`, and read its change to public_api.txt"
INTERVAL, DRAWS = "estimate se lower upper", "mean sd lower upper"
TEST = f"{INTERVAL} z p_value"


def test_nothing_is_removed_or_changed():
    lost = sorted(set(PINNED) - set(public_api.current()))
    assert not lost, f"Released code relies on these. If one only gained an option, {REFRESH}."


def test_nothing_becomes_public_unawares():
    added = sorted(set(public_api.current()) - set(PINNED))
    assert not added, f"Give these an underscore or, to support them for ever, {REFRESH}."


def test_options_are_keyword_only():
    """Only what a call is about may go by position, and one such argument may be left out."""
    positional = [re.split(r"\*|\)$", line)[0] for line in public_api.current()]
    optional = {name for head in positional for name in re.findall(r"(\w+)=", head)}
    assert optional == {"columns", "draws", "model", "names", "new_data", "parameters"}
    assert max(head.count("=") for head in positional) == 1


@cache
def fit(effects="random"):
    return cbpp().fit_ml(effects=effects)


def summaries():
    return pmglmm.recover_effects(sampled("cbpp")[1], summary=True, **QUIET)["y_effect"]


TABLES = {
    "effects": (lambda: fit().effects["herd"], "mode mean sd"),
    "fixed effects": (lambda: fit("fixed").effects["herd"], "estimate se"),
    "confint": (lambda: fit().confint("coef"), "estimate lower upper method"),
    "predict": (lambda: fit().predict(interval=True), INTERVAL),
    "contrast": (lambda: fit().contrast("period[p2]"), TEST),
    "ratios": (lambda: fit().ratios(), TEST),
    "marginal_effects": (lambda: fit().marginal_effects(), TEST),
    "population_coef": (lambda: fit().population_coef(), TEST),
    "icc": (lambda: fit().icc(), "latent observed"),
    "power": (lambda: fit().power(n_replicates=2, **QUIET), "coef power se"),
    "anova": (
        lambda: pmglmm.anova(cbpp(formula="cbind(cases, healthy) ~ (1|herd)").fit_ml(), fit()),
        "n_parameters loglik aic bic statistic df p_value note",
    ),
    "test_effects": (lambda: cbpp().test_effects().table, "within within_se random random_se"),
    "comparison": (lambda: pmglmm.compare_estimates({"ML": fit()}).table, f"{INTERVAL} distance"),
    "Model.predict": (lambda: cbpp().predict(sampled("cbpp")[1]), DRAWS),
    "recover_effects": (summaries, DRAWS),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_keeps_its_columns(name):
    make, columns = TABLES[name]
    assert list(make().columns) == columns.split()
