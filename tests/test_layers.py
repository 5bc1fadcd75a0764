import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import pmglmm

PACKAGE = Path(pmglmm.__file__).parent
LAYERS = [
    {"covariance"},
    {"core", "pickles", "stacking", "version"},
    {"parallel"},
    {"compiler"},
    {"families"},
    {"integration"},
    {"design"},
    {"fitting"},
    {"inference"},
    {"sampling"},
    {"bayes"},
    {"report"},
    {"__init__", "datasets", "fit", "model"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


TREES = {
    module_name(path): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def layer(module):
    return module.split(".")[1]


def imported_names(module):
    """The dotted names that a module imports, inside its functions too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def home(name):
    """The module of ours that a dotted name is, or is taken from."""
    parent = name.rpartition(".")[0]
    candidates = (name, f"{name}.__init__", parent, f"{parent}.__init__")
    return next(module for module in candidates if module in TREES)


IMPORTS = {
    module: {home(name) for name in imported_names(module) if name.split(".")[0] == "pmglmm"}
    for module in TREES
}


def test_a_layer_imports_only_from_those_before_it():
    upward = {
        (module, imported)
        for module in TREES
        for imported in IMPORTS[module]
        if RANK[layer(imported)] > RANK[layer(module)]
    }
    assert not upward


def test_no_modules_import_in_a_circle():
    try:
        TopologicalSorter(IMPORTS).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(module)
    assert not {name: modules for name, modules in homes.items() if len(modules) > 1}


def test_only_bayes_imports_pymc():
    importers = {
        layer(module)
        for module in TREES
        for name in imported_names(module)
        if name.split(".")[0] in ("pymc", "pytensor")
    }
    assert importers == {"bayes"}


def test_point_estimates_import_nothing_heavy():
    code = """
import sys, pmglmm
ohio = pmglmm.datasets.load("ohio")
model = pmglmm.Model("resp ~ age + smoke + (1|id)", ohio, family="bernoulli")
print(model, model.fit_ml(), model.fit_map(), file=sys.stderr)
print(*sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    heavy = {
        "pymc",
        "pytensor",
        "arviz",
        "matplotlib",
        "formulaic",
        "scipy.stats",
        "scipy.optimize",
    }
    assert not heavy & set(done.stdout.split())


def test_every_public_name_resolves_and_has_a_docstring():
    for name in set(pmglmm.__all__) - {"__version__"}:
        assert getattr(pmglmm, name).__doc__, name
