"""The built package, installed outside the checkout. `make test-install` runs these."""

import os
import shutil
import subprocess
import tarfile
import zipfile

import pytest

from tests.test_docs import ROOT, blocks

pytestmark = pytest.mark.install

# Permissions bind root only once it has given up these capabilities.
AS_ANY_USER = ["setpriv", "--bounding-set=-dac_override,-dac_read_search,-fowner"]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def uv(*arguments):
    run(os.environ.get("UV") or shutil.which("uv"), *arguments)


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The sdist, and the wheel that is built from it."""
    folder = tmp_path_factory.mktemp("dist")
    uv("build", "--out-dir", folder, ROOT)
    return {"sdist": next(folder.glob("*.tar.gz")), "wheel": next(folder.glob("*.whl"))}


def test_the_archives_hold_the_package_and_its_licence(dist):
    package = set(run("git", "ls-files", "pmglmm", cwd=ROOT).split())
    assert {"pmglmm/py.typed", "pmglmm/datasets/ohio.csv"} <= package
    with zipfile.ZipFile(dist["wheel"]) as wheel, tarfile.open(dist["sdist"]) as sdist:
        built, source = wheel.namelist(), {name.split("/", 1)[1] for name in sdist.getnames()}
    assert {name for name in built if ".dist-info/" not in name} == package
    assert any(name.endswith(".dist-info/licenses/LICENSE") for name in built)
    assert source == {*run("git", "ls-files", cwd=ROOT).split(), "PKG-INFO"}


@pytest.mark.parametrize(
    ("version", "source", "locked"),
    [
        ("3.13", "wheel", "folder,home"),  # not on 3.11, whose ArviZ cannot be imported then
        ("3.13", "git", "nothing"),
        ("3.11", "wheel", "nothing"),
        ("3.11", "git", "folder"),
    ],
)
def test_the_readme_s_example_runs(version, source, locked, dist, tmp_path):
    venv, home = tmp_path / "venv", tmp_path / "home"
    python = venv / "bin" / "python"
    home.mkdir()
    uv("venv", "--python", version, venv)
    uv("pip", "install", "--python", python, dist.get(source, f"git+{ROOT.as_uri()}"))
    (package,) = venv.glob("lib/*/site-packages/pmglmm")
    folders = [package, *(path for path in package.rglob("*") if path.is_dir())]
    for folder in folders * ("folder" in locked) + [home] * ("home" in locked):
        folder.chmod(0o555)

    script = "".join(blocks(ROOT / "README.md")) + "print(pmglmm.__file__)"
    env = {"HOME": str(home), "PATH": os.defpath, "MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}
    if "home" in locked:  # as the manual says, for PyMC's sake
        env["PYTENSOR_FLAGS"] = f"base_compiledir={tmp_path / 'pytensor'}"
    printed = run(
        *AS_ANY_USER * (os.geteuid() == 0),
        *(python, "-c", script),
        cwd=home,
        env=env,
    )
    assert "-797.65" in printed  # the log-likelihood
    assert str(package) in printed
    assert any(home.glob(".cache/pmglmm/*")) == ("home" not in locked)
