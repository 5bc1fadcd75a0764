"""From objects to plain data, and back.

An object of ours becomes a node: a dict of its fields, with the name of its kind under `KIND`.
Whatever is not ours, such as an array or a frame, stays as it is. What was shared stays shared.
"""

import inspect
from collections.abc import Callable
from dataclasses import MISSING
from functools import cache, cached_property, partial
from pkgutil import resolve_name
from types import FunctionType
from typing import Any

from pmglmm.core.storage.kinds import KINDS, MAKERS

Node = dict[str, Any]

KIND = "@"
# The kinds that stand for no class of ours.
MAPPING = "mapping"  # a dict, as its `items`, since a node cannot be a key
NAMED = "named"  # one of our classes or functions itself, by the `name` of its kind
PARTIAL = "partial"  # a `function` with its first `args` and its `keywords`

_KIND_AT = {path: kind for kind, path in KINDS.items()}


def node(kind: str, /, **fields: Any) -> Node:
    return {KIND: kind, **fields}


def fields_of(one: Node) -> dict[str, Any]:
    return {name: value for name, value in one.items() if name != KIND}


def attributes(owner: Any, *kept: str) -> dict[str, Any]:
    """For a `_state`: all that an object holds, less its cached properties other than `kept`."""
    return {
        name: value
        for name, value in vars(owner).items()
        if name in kept or not isinstance(getattr(type(owner), name, None), cached_property)
    }


def from_attributes(kind: type, /, **state: Any) -> Any:
    """For a `_from_state`: an object that holds these, without a call of its constructor."""
    made: Any = object.__new__(kind)
    for field in getattr(kind, "__dataclass_fields__", {}).values():
        if field.default_factory is not MISSING:  # for a state from before the field
            vars(made)[field.name] = field.default_factory()
    vars(made).update(state)
    return made


def rebuild(root: Any, convert: Callable[[Any], Any], finish: Callable[[Any], Any]) -> Any:
    """A copy of nested containers. Each value is converted before its contents, finished after."""
    done: dict[int, tuple[Any, Any]] = {}  # holds each value too, so that no id is used twice

    def visit(value: Any) -> Any:
        if id(value) not in done:
            found = convert(value)
            if type(found) is dict:
                found = {key: visit(inner) for key, inner in found.items()}
            elif type(found) in (list, tuple):
                found = type(found)(map(visit, found))
            done[id(value)] = value, finish(found)
        return done[id(value)][1]

    return visit(root)


def unchanged(value: Any) -> Any:
    return value


def is_node(value: Any) -> bool:
    return type(value) is dict and KIND in value


def to_plain(root: Any) -> Node:
    """`root` may be of a user's subclass of one of our classes."""
    whole = _object_as_node(root)
    return node(whole[KIND], **rebuild(fields_of(whole), _as_node, unchanged))


def from_plain(state: Any) -> Any:
    return rebuild(state, unchanged, _as_object)


def builtin_as_node(value: Any) -> Any:
    """A node for a builtin that could not hold nodes. Anything else is returned as it is."""
    if type(value) is partial:
        return node(PARTIAL, function=value.func, args=value.args, keywords=value.keywords)
    if type(value) is dict and (KIND in value or not all(type(key) in (str, int) for key in value)):
        return node(MAPPING, items=list(value.items()))
    return value


def is_ours(owner: Any) -> bool:
    return str(owner.__module__).partition(".")[0] == "pmglmm"


def _as_node(value: Any) -> Any:
    if isinstance(value, type | FunctionType):
        return node(NAMED, name=kind_of(value)) if is_ours(value) else value
    return _object_as_node(value) if is_ours(type(value)) else builtin_as_node(value)


def _object_as_node(value: Any) -> Node:
    classes = [owner for owner in type(value).__mro__ if is_ours(owner)]
    if hasattr(classes[0], "_state"):  # which serves its subclasses too
        return node(kind_of(*classes), **value._state())
    fields = {name: getattr(value, name) for name in _arguments(classes[0])}
    return node(kind_of(classes[0]), **fields)


def kind_of(*candidates: Any) -> str:
    paths = [f"{one.__module__}.{one.__qualname__}" for one in candidates]
    for path in paths:
        if path in _KIND_AT:
            return _KIND_AT[path]
    raise TypeError(f"{paths[0]} cannot be stored, since storage.kinds.KINDS does not list it.")


@cache
def _arguments(owner: type) -> list[str]:
    return list(inspect.signature(owner).parameters)


@cache
def find(path: str) -> Any:
    return resolve_name(":".join(path.rsplit(".", 1)))


def _as_object(value: Any) -> Any:
    if not is_node(value):
        return value
    kind, fields = value[KIND], fields_of(value)
    if kind == MAPPING:
        return dict(fields["items"])
    if kind == PARTIAL:
        return partial(fields["function"], *fields["args"], **fields["keywords"])
    if kind == NAMED:
        return find(KINDS[fields["name"]])
    make = find(MAKERS.get(kind, KINDS[kind]))
    return getattr(make, "_from_state", make)(**fields)
