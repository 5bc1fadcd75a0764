"""A release's pickle of every family, structure and result gives the answers that it gave then."""

import lzma
import pickle

import numpy as np
import pytest

import pmglmm
from tests.compatibility import cases

FILES = {
    path.stem: pickle.loads(lzma.decompress(path.read_bytes()))
    for path in cases.FOLDER.glob("*.xz")
}
# These are worked out again, to the accuracy of a search or an integral. The rest are only read.
COMPUTED = {"refit", "effects", "residuals", "logp"}
COMPUTED |= {"predict", "predict cluster", "predict population"}


def each_case():
    """The other stack has another pandas too, which a few of them are enough to meet."""
    few = ("Fit: factors", "Fit: names", "Model: normal priors", "Mode", "Comparison")
    return [
        pytest.param(release, name, marks=[pytest.mark.stack] * (name in few))
        for release, file in sorted(FILES.items())
        for name in file["entries"]
    ]


def opened(release, name):
    written, here = FILES[release]["stack"], cases.stack()
    if name.startswith("Dask"):
        pytest.importorskip("dask")
        pytest.importorskip("pandas", "2.3")  # an older one cannot read the type of its labels
    if "registered" in name and written[0] != here[0]:
        pytest.skip("its code needs the Python that wrote it")
    if ("given priors" in name or name.startswith("PyMC")) and written != here:
        pytest.skip("its graphs need the PyMC that wrote them")
    return pickle.loads(FILES[release]["entries"][name]["pickle"])


def assert_same_answers(release, name, kept):
    questions = cases.questions(name, kept)
    for key, then in FILES[release]["entries"][name]["answers"].items():
        rtol, atol = (1e-4, 1e-3) if key in COMPUTED else (1e-9, 1e-12)
        np.testing.assert_allclose(cases.numbers(questions[key]()), then, rtol, atol, err_msg=key)


def test_this_release_has_its_file():
    assert "dev" in pmglmm.__version__ or pmglmm.__version__ in FILES, (
        "Run `python -m tests.compatibility.cases`."
    )


@pytest.mark.filterwarnings("ignore::pmglmm.PmglmmWarning")  # so small a study has its doubts
@pytest.mark.parametrize(("release", "name"), each_case())
def test_it_answers_as_it_did(release, name):
    kept = opened(release, name)
    assert_same_answers(release, name, kept)
    if not name.startswith("PyMC"):  # and so does its pickle in today's format
        copy = pickle.loads(pickle.dumps(kept))
        assert_same_answers(release, name, copy)
        assert repr(copy) == repr(kept)
