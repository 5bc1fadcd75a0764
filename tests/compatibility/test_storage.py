"""A pickle holds plain data, and 0.1.0's need nothing of the modules that wrote them."""

import copy
import io
import pickle
import pickletools
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import pmglmm
from pmglmm.core.storage import kinds, old_names, state
from tests.compatibility import cases
from tests.compatibility.test_cases import FILES, opened

ENTRIES = FILES["0.1.0"]["entries"]
OLD_FIT = ENTRIES["Fit: default priors, slopes"]["pickle"]
LIBRARIES = {"builtins", "numpy", "pandas", "pyarrow"}  # pandas may keep text in Arrow's arrays
PLAIN = [name for name in ENTRIES if not name.startswith("PyMC") and "Warning" not in name]


class Study(pmglmm.Model):
    """A user's own subclass."""


def names_in(pickled):
    found = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Noting(io.BytesIO(pickled)).load()
    return found


def assert_names_one_function(kept):
    pickled = pickle.dumps(kept)
    ours = {name for name in names_in(pickled) if name.split(".")[0] not in LIBRARIES}
    assert ours == {"pmglmm.pickles.restore"}
    assert re.findall(rb"pmglmm\.[a-z_.]+", pickled) == [b"pmglmm.pickles"]  # nor in nested bytes


def modules():
    return {name: module for name, module in sys.modules.items() if name.startswith("pmglmm")}


@pytest.mark.parametrize("name", PLAIN)
def test_a_new_pickle_of_an_old_object_names_no_private_module(name):
    assert_names_one_function(opened("0.1.0", name))


@pytest.mark.filterwarnings("ignore::pmglmm.PmglmmWarning")  # of columns and rows left out
@pytest.mark.parametrize("name", cases.CASES)
def test_a_new_model_s_pickle_names_no_private_module(name):
    model = cases.model_of(name)
    shown = repr(model)
    assert_names_one_function(model)
    assert repr(pickle.loads(pickle.dumps(model))) == shown


def test_every_path_of_today_leads_somewhere():
    pytest.importorskip("dask")
    for path in kinds.KINDS.values():
        found = state.find(path)
        assert f"{found.__module__}.{found.__qualname__}" == path
    live = [old.path for old in old_names.OLD_NAMES.values() if isinstance(old, old_names.Live)]
    assert all(callable(state.find(path)) for path in [*live, *kinds.MAKERS.values()])


def test_caches_are_not_stored():
    fit = pickle.loads(OLD_FIT)
    before = len(pickle.dumps(fit))
    assert "Intercept" in repr(fit)
    assert len(fit.effects["g"]) == 12
    assert len(pickle.dumps(fit)) == before


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_every_protocol_serves(protocol):
    fit = pickle.loads(OLD_FIT)
    assert repr(pickle.loads(pickle.dumps(fit, protocol))) == repr(fit)


def test_copies_keep_a_user_s_subclass_and_attributes():
    model = Study("y ~ x + (1|g)", cases.frame(), family="poisson")
    model.notes = {"@": "fit", (1, 2): [3]}
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), copy.copy(model)):
        assert (type(other), other.notes, repr(other)) == (Study, model.notes, repr(model))


def test_python_s_own_unpickler_opens_an_old_pickle():
    """joblib and dill build on it."""
    assert repr(pickle._loads(OLD_FIT)) == repr(pickle.loads(OLD_FIT))


@pytest.mark.parametrize("load", [pickle.loads, pickle._loads])
def test_a_file_that_is_cut_short_leaves_the_modules_as_they_were(load):
    shown, before = repr(pickle.loads(OLD_FIT)), modules()
    with pytest.raises((pickle.UnpicklingError, EOFError, IndexError, ValueError)) as failure:
        load(OLD_FIT[: len(OLD_FIT) // 2])
    # A notebook keeps the traceback, and with it all that Python's own unpickler had read.
    for name in before:
        exec(f"from {name} import __name__")
    assert failure.traceback
    assert modules() == before
    assert repr(pickle.loads(OLD_FIT)) == shown


def test_other_threads_go_on_while_an_old_pickle_is_read():
    fit, before, found = pickle.loads(OLD_FIT), modules(), []
    inner = pickle.dumps(vars(fit))  # as it is sent to a worker, by today's classes

    def work():
        found.append(type(pickle.loads(inner)["_estimate"]))
        found.append(repr(pickle.loads(OLD_FIT)))

    class Slow(io.BytesIO):
        def read(self, size=-1):
            if self.tell() > len(OLD_FIT) // 2 and not found:
                (thread := threading.Thread(target=work)).start()
                thread.join()
            return super().read(size)

    unframed = b"".join(_without_frames(OLD_FIT))
    assert repr(pickle._load(Slow(unframed))) == repr(fit)
    assert found == [type(fit._estimate), repr(fit)]
    assert modules() == before


def _without_frames(pickled):
    """So that an unpickler reads it a little at a time."""
    steps = list(pickletools.genops(pickled))
    ends = [start for _, _, start in steps[1:]] + [len(pickled)]
    for (code, _, start), end in zip(steps, ends, strict=True):
        if code.name != "FRAME":
            yield pickled[start:end]


READER = """
import lzma, os, pickle, sys
entries = pickle.loads(lzma.decompress(open(sys.argv[1], "rb").read()))["entries"]
for name in sys.argv[2:]:
    print(repr(pickle.loads(entries[name]["pickle"])))
import pmglmm
assert pmglmm.__file__.startswith(os.getcwd())
"""


def test_old_pickles_open_after_every_folder_has_moved(tmp_path):
    """In a copy of the package. One old path remains, as a module with other contents."""
    package = Path(shutil.copytree(Path(pmglmm.__file__).parent, tmp_path / "pmglmm"))
    staying = {"__init__", "__pycache__", "core", "pickles", "py", "version"}
    parts = [path for path in package.iterdir() if path.stem not in staying]
    names = "|".join(path.stem for path in parts)
    (package / "moved").mkdir()
    for path in parts:
        path.rename(package / "moved" / path.name)
    for path in package.rglob("*.py"):
        text = re.sub(rf"pmglmm\.({names})\b", r"pmglmm.moved.\1", path.read_text("utf-8"))
        text = re.sub(rf"from pmglmm import ({names})\b", r"from pmglmm.moved import \1", text)
        text = text.replace('import_module(f"pmglmm.', 'import_module(f"pmglmm.moved.')
        path.write_text(text, "utf-8")
    (package / "problem.py").write_text("Problem = Response = None")
    (package / "fit.py").write_text("")
    wanted = ["Summary", "Fit: factors", "Model: categorical", "HausmanTest", "Comparison"]
    command = [sys.executable, "-c", READER, cases.FOLDER / "0.1.0.xz", *wanted]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "".join(f"{opened('0.1.0', name)!r}\n" for name in wanted), done.stderr
    assert done.returncode == 0, done.stderr
