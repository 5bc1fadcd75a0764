"""Inert records, which take the place of 0.1.0's classes and are then read as nodes."""

import io
import pickle
from collections import namedtuple
from functools import cache
from typing import Any

from pmglmm.core.storage.old_names import OLD_NAMES, Old
from pmglmm.core.storage.state import NAMED, builtin_as_node, node, rebuild, unchanged


class Record:
    """Pickle fills it with the fields of an old object. It has no behaviour."""

    old: Old


@cache
def record_class(name: str) -> type[Record]:
    old = OLD_NAMES[name]
    assert isinstance(old, Old)
    bases = [namedtuple("Arguments", old.arguments)] if old.arguments else []
    return type(name, (Record, *bases), {"old": old})


def read_records(value: Any) -> Any:
    """The state in format 0."""
    return rebuild(value, _as_node, unchanged)


def _as_node(value: Any) -> Any:
    if isinstance(value, type) and issubclass(value, Record):
        return node(NAMED, name=value.old.kind)
    if not isinstance(value, Record):
        return builtin_as_node(value)
    fields = value._asdict() if value.old.arguments else vars(value)  # type: ignore[attr-defined]
    return node(value.old.kind, **fields, **value.old.implied or {})


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if isinstance(OLD_NAMES.get(key := f"{module}.{name}".removeprefix("pmglmm.")), Old):
            return record_class(key)
        return super().find_class(module, name)


def read_nested(pickled: bytes) -> Any:
    """A pickle that 0.1.0 kept as bytes inside another, with records for its objects."""
    return _Unpickler(io.BytesIO(pickled)).load()
