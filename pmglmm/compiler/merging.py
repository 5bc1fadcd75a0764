"""Where paths through a kernel meet, each variable becomes one value again: a phi node.

A variable holds a value, a Python object that is known while compiling, or a tuple of such.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pmglmm.compiler.builder import BasicBlock, builder
from pmglmm.compiler.values import NUMBERS, Value, common_type, convert, type_of, wrap

Variables = dict[str, Any]


class Edge(NamedTuple):
    """A path that has reached the end of a block."""

    block: BasicBlock
    variables: Variables


class MismatchError(TypeError):
    pass


def is_number(x: Any) -> bool:
    return isinstance(x, (Value, *NUMBERS))


def map_leaves(function: Callable[..., Any], *trees: Any) -> Any:
    """Apply `function` to the items in the same place of tuples of one shape."""
    first = trees[0]
    if not isinstance(first, tuple):
        return function(*trees)
    if any(type(tree) is not type(first) or len(tree) != len(first) for tree in trees):
        raise MismatchError("A variable holds tuples of different shapes on different paths.")
    items = (map_leaves(function, *group) for group in zip(*trees, strict=True))
    return tuple.__new__(type(first), items)


def phi(kind: Any, name: str, blocks: Sequence[BasicBlock], leaves: Sequence[Any]) -> str:
    sources = []
    for block, leaf in zip(blocks, leaves, strict=True):
        with builder().within(block):
            sources.append(f"[{convert(leaf, kind).name}, %{block.label}]")
    return f"{name} = phi {kind.llvm} {', '.join(sources)}"


def merge(edges: Sequence[Edge]) -> Variables:
    """Go on in a new block that the edges lead to, with the variables that all of them have."""
    code, blocks = builder(), [edge.block for edge in edges]
    code.block = code.new_block()
    for block in blocks:
        block.ending = f"br label %{code.block.label}"

    def one(*leaves: Any) -> Any:
        if all(leaf is leaves[0] for leaf in leaves):
            return leaves[0]
        kinds = [type_of(leaf) for leaf in leaves if is_number(leaf)]
        is_pointer = bool(kinds) and kinds[0].llvm == "ptr"
        if not all(is_number(leaf) or (leaf is None and is_pointer) for leaf in leaves):
            raise MismatchError("A variable holds different objects on different paths.")
        try:
            kind, name = common_type(*kinds), code.new_name()
        except AttributeError as error:
            raise MismatchError("A variable is a pointer on some paths only.") from error
        code.do(phi(kind, name, blocks, leaves))
        return wrap(kind, name)

    merged = {}
    for name in edges[0].variables:
        if all(name in edge.variables for edge in edges):
            try:
                merged[name] = map_leaves(one, *(edge.variables[name] for edge in edges))
            except MismatchError:
                continue  # a later use of it is an error
    return merged
