import ast
import subprocess
import sys
from pathlib import Path

import pmglmm

PACKAGE = Path(pmglmm.__file__).parent
LAYERS = [
    {"core", "pickles", "stacking", "version"},
    {"parallel"},
    {"compiler", "simd"},
    {"families", "mixing", "covariance"},
    {"kernels"},
    {"likelihood", "integration"},
    {"design"},
    {"fitting"},
    {"inference"},
    {"sampling"},
    {"bayes"},
    {"report"},
    {"__init__", "datasets", "fit", "model"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imports():
    """Each file's part of the package, with every module that it imports."""
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, part, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((path, part, f"{node.module}.{alias.name}") for alias in node.names)


def test_a_layer_imports_only_from_those_below_it():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {module}"
        for path, part, module in imports()
        if module.startswith("pmglmm.") and RANK[module.split(".")[1]] > RANK[part]
    ]
    assert not upward


def test_only_bayes_imports_pymc():
    importers = {p for _, p, m in imports() if m.split(".")[0] in ("pymc", "pytensor")}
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
