"""What was pickled by a release opens, whole, in every later one and on either stack."""

import dataclasses
import pickle
import warnings
from functools import cache, cached_property

import numpy as np
import pytest

import pmglmm
from pmglmm import pickles
from tests.compatibility import public_api, store

pytestmark = pytest.mark.stack
RELEASES = sorted(store.HERE.glob("pickles/*.pickle"))
each_release = pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
each_file = pytest.mark.parametrize(
    "path", sorted(store.HERE.glob("*/*.pickle")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)


@cache
def opened(path):
    if path.parent.name == "dask_pickles":
        pytest.importorskip("dask")
    return pickle.loads(path.read_bytes())


def parts(value):
    """Every object of ours inside a value."""
    if ours := type(value).__module__.startswith("pmglmm"):
        yield value
    if isinstance(value, dict | list | tuple):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from parts(inner)
    elif ours:
        yield from parts(vars(value))


def of_this_version():
    """Between releases there is no file yet, so what it would hold goes through pickle here."""
    if "dev" in pmglmm.__version__:
        with warnings.catch_warnings(action="ignore", category=pmglmm.PmglmmWarning):
            return pickle.loads(pickle.dumps(list(store.objects().values())))
    path = store.HERE / "pickles" / f"{pmglmm.__version__}.pickle"
    assert path in RELEASES, "Run `python -m tests.compatibility.store`."
    return [kept for kept, _ in opened(path).values()]


@pytest.mark.one_stack
def test_this_version_stores_one_of_each_kind():
    stored = of_this_version()
    classes = {name for name in pmglmm.__all__ if isinstance(getattr(pmglmm, name), type)}
    results = {name for name in classes - public_api.CONSTRUCTED if not name.endswith("Warning")}
    assert {type(kept).__name__ for kept in stored} == results | {"Model"}
    assert all(isinstance(kept, pickles.Storable) for kept in stored)


@each_file
def test_every_number_reads_as_it_did(path):
    for name, (kept, then) in opened(path).items():
        now = store.readings(kept)
        for key, value in then.items():
            np.testing.assert_allclose(now[key], value, rtol=1e-9, err_msg=f"{name}: {key}")
        assert "\n" in repr(kept)


@each_file
def test_no_field_is_missing_or_goes_unread(path):
    """If this fails, give the new field a default, or translate the old one in `migrations`."""
    for part in filter(dataclasses.is_dataclass, parts(opened(path))):
        kind, fields = type(part), {field.name for field in dataclasses.fields(part)}
        assert [name for name in fields if not hasattr(part, name)] == [], kind
        others = vars(part).keys() - fields
        assert [n for n in others if type(getattr(kind, n, None)) is not cached_property] == [], (
            kind
        )


@each_release
def test_models_and_fits_go_on_working(path):
    kept = {name: one for name, (one, _) in opened(path).items()}
    fit, then = kept["poisson"].fit_ml(), kept["transforms"]
    fresh = pmglmm.Model("I(y + 1) ~ x + (1|g)", store.frame(), family="poisson").fit_ml()
    assert fit.loglik == pytest.approx(fresh.loglik, abs=1e-6)
    fresh = pmglmm.Model(store.TRANSFORMS, store.frame(), family="poisson", weights="w").fit_ml()
    for use in (
        lambda one: one.effects["g"],
        lambda one: one.predict(store.frame(), interval=True),
        lambda one: one.marginal_effects("x"),
        lambda one: one.confint("sd")[["lower", "upper"]],
    ):
        np.testing.assert_allclose(use(then), use(fresh), rtol=2e-3, atol=1e-3)


def test_a_prior_of_another_stack_is_refused_only_where_it_is_needed(monkeypatch):
    from pmglmm.bayes.formula import priors

    fit, _ = opened(RELEASES[0])["given priors"]
    monkeypatch.setattr(priors, "STACK", "Python 4.0 with PyMC 9.0")
    fit = pickle.loads(pickle.dumps(fit))
    assert "logPrior" in repr(fit)
    with pytest.raises(ValueError, match=r"pickled under Python 3.*Build the Model again"):
        fit.confint("sd")


@pytest.mark.parametrize(("name", "later"), [("__version__", "10.0.0"), ("FORMAT", 99)])
def test_a_later_pickle_is_refused_before_its_contents_are_read(name, later, monkeypatch):
    fit, _ = opened(RELEASES[0])["robust"]
    with monkeypatch.context() as patch:
        patch.setattr(pickles, name, later)
        pickled = pickle.dumps(fit).replace(b"design", b"future")
    with pytest.raises(ValueError, match=rf"pickled by pmglmm .*{later}.*Upgrade"):
        pickle.loads(pickled)
