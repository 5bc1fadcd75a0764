"""The README and the manual: their code runs, their links lead somewhere, and they omit nothing."""

import ast
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pmglmm
from tests.compatibility import public_api

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The calls that give or record a warning, and the place of its message among their arguments.
WARNING_CALLS = {"warn": 0, "Doubt": 0, "doubted": 1, "Limit": 2, "with_doubt": 0}


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def fenced(page):
    """The language and the text of each block."""
    return re.findall(r"^```(.*?)\n(.*?)^```", read(page), re.M | re.S)


def blocks(page, language="python"):
    return [text for found, text in fenced(page) if found == language]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_the_code_runs_without_a_warning_of_ours(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        if "import marginaleffects" in block:
            pytest.importorskip("marginaleffects")  # which needs Python 3.12
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert any("pmglmm" in getattr(value, "__name__", "") for value in namespace.values())


def test_every_other_block_is_run_by_ci_or_by_sphinx():
    languages = {language for page in PAGES for language, _ in fenced(page)}
    assert {name for name in languages if not name.startswith("{")} == {"python", "sh", "text"}
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    assert {line.partition("#")[0].strip() for line in lines} <= set(read(".ci/run").splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_the_entry_lists_every_page_and_notebook():
    listed = re.findall(r"\]\(([^)#]+)\)", read("docs/index.md"))
    found = {(ROOT / "docs" / path).resolve() for path in ["index.md", *listed]}
    assert found == {path.resolve() for path in [*PAGES, *ROOT.glob("notebooks/*.ipynb")]}


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (?:pmglmm\.)?(\w+)", read("docs/api.md"), re.M)
    assert sorted(listed) == sorted(set(pmglmm.__all__) - {"__version__"})


def test_each_member_has_a_docstring_or_an_entry_in_that_of_its_class():
    bare = []
    for name, member in re.findall(r"^([A-Z]\w+)\.(\w+)", "\n".join(public_api.current()), re.M):
        kind = getattr(pmglmm, name)
        if member in getattr(kind, "__dataclass_fields__", ()):
            described = re.search(rf"^ *(\w+, )*{member}(, \w+)*$", kind.__doc__, re.M)
        else:
            described = getattr(kind, member).__doc__
        bare += [] if described else [f"{name}.{member}"]
    assert bare == []


def wording(node, tree):
    """The literal text of a message, followed back to the variable or function that holds it."""
    if isinstance(node, ast.Name):
        earlier = [
            found
            for function in ast.walk(tree)
            if isinstance(function, ast.FunctionDef)
            and function.lineno <= node.lineno <= function.end_lineno
            for found in ast.walk(function)
            if isinstance(found, ast.Assign)
            and ast.unparse(found.targets[0]) == node.id
            and found.lineno < node.lineno
        ]
        node = max(earlier, key=lambda found: found.lineno, default=node)
    elif isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        node = next((found for found in tree.body if getattr(found, "name", "") == name), node)
    return "…".join(str(found.value) for found in ast.walk(node) if isinstance(found, ast.Constant))


def messages():
    """Each warning's words. A call that only passes on another's has none."""
    for path in (ROOT / "pmglmm").rglob("*.py"):
        tree = ast.parse(read(path))
        for call in ast.walk(tree):
            if not isinstance(call, ast.Call):
                continue
            place = WARNING_CALLS.get(ast.unparse(call.func).rpartition(".")[2])
            if place is not None:
                yield from (wording(message, tree) for message in call.args[place:][:1])


def test_the_page_of_warnings_quotes_each_one_and_no_other():
    quoted = re.findall(r'^\| "(.+?)" \|', read("docs/warnings.md"), re.M)
    given = set(filter(None, messages()))
    assert [message for message in given if not any(words in message for words in quoted)] == []
    assert [words for words in quoted if not any(words in message for message in given)] == []
