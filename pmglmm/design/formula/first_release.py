"""Expressions as release 0.1.0 stored them: Python's source, and a state for each of its calls."""

import ast
from collections.abc import Iterator
from typing import Any

from pmglmm.design.formula.expressions import ColumnExpression
from pmglmm.design.formula.functions.declared import FUNCTIONS
from pmglmm.design.formula.syntax import COMPARISONS, Node, parse_expression
from pmglmm.design.frames.table import ColumnTable


def restore_expression(
    label: str,
    columns: tuple[str, ...],
    source: str | None,
    state: dict[int, dict[str, Any]],
    by_row: bool,
    rows: ColumnTable | None = None,
) -> ColumnExpression:
    """What 0.1.0 did not keep is learnt from the fitted `rows`, which a Dask model lacks."""
    if source is None:
        return ColumnExpression(label, columns)
    misread = ColumnExpression(label, columns, computed=True, types={}, misread=True)
    try:
        nodes = parse_expression(label, columns).walk()
    except ValueError:
        return misread
    if _is_misread(nodes, ast.parse(source, mode="eval")):
        return misread

    foreign = any(node.kind in ("numpy", "method", "attribute", "index") for node in nodes)
    restored = ColumnExpression(label, columns, True, types={}, undeclared=foreign, by_row=by_row)
    if rows is not None and all(name in rows.columns for name in columns):
        try:
            restored.learn(rows)
        except ValueError:
            return misread
    calls = [node for node in nodes if _is_call(node, label)]
    for number, node in enumerate(calls, 1):
        own = state.get(number, {})
        if "fitted" in own:  # relevel, which kept only that it had found its base
            if node.arguments[-1].kind == "constant":
                restored.state[node.site] = {"base": node.arguments[-1].value}
        elif own:
            restored.state[node.site] = own
    return restored


def _is_call(node: Node, label: str) -> bool:
    if node.kind == "function" and FUNCTIONS[node.value].bare:
        return label[node.site + len(node.value) :].lstrip().startswith("(")
    return node.kind in ("function", "numpy", "method")


def _is_misread(nodes: list[Node], python: ast.AST) -> bool:
    """Whether Python's precedence, or NumPy's third argument, gave the fit another column."""
    if any(n.value in ("pmin", "pmax") and len(n.arguments) > 2 for n in nodes if n.arguments):
        return True
    symbols = [node.value for node in nodes if node.kind == "operator"]
    ours = [symbol in COMPARISONS for symbol in symbols if symbol in (*COMPARISONS, "&", "|")]
    return ours != list(_comparisons_among_logic(python))


def _comparisons_among_logic(node: ast.AST) -> Iterator[bool]:
    """In the order of evaluation, True for each comparison and False for each `&` or `|`."""
    for child in ast.iter_child_nodes(node):
        yield from _comparisons_among_logic(child)
    if isinstance(node, ast.Compare):
        yield True
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        yield False
