"""How pickle's own `load` comes to find 0.1.0's names, whatever has become of their modules.

It looks a name up as an attribute of `sys.modules[path]`, and offers no hook. So:

- The names with which a pickle can start are always served. Importing this module installs a
  finder, which adds them to a module that lacks them, and makes up a module that is gone.
- While one object is being read, stand-ins hide the modules of the names inside it. They give
  records to the thread that is reading, and what today's modules hold to any other.
"""

import importlib
import sys
import threading
import weakref
from collections.abc import Sequence
from functools import cache, partial
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any, ClassVar

from pmglmm.core.storage.migrations import translated
from pmglmm.core.storage.old_names import OLD_NAMES, Live, Old
from pmglmm.core.storage.records import record_class
from pmglmm.core.storage.state import find

PATIENCE = 10.0  # seconds for which another thread's import waits for a read to end


def _module_of(name: str) -> str:
    return f"pmglmm.{name.rpartition('.')[0]}"


OUTER = {name for name, old in OLD_NAMES.items() if isinstance(old, Live) or old.first}
OUTER_MODULES = set(map(_module_of, OUTER))
OUTER_PACKAGES = {path.rpartition(".")[0] for path in OUTER_MODULES} - {"pmglmm"}
INNER_MODULES = {_module_of(name) for name, old in OLD_NAMES.items() if isinstance(old, Old)}

_changed = threading.Condition()  # guards the next two
_readers: dict[object, int] = {}  # the thread of each read in progress
_hidden: dict[str, tuple[ModuleType, ModuleType | None]] = {}  # each stand-in, and what it hides


def begin_reading() -> object:
    """Returns what `end_reading` takes."""
    with _changed:
        if not _readers:
            for path in INNER_MODULES:
                stand_in = _module(path, _inner_name)
                _hidden[path] = stand_in, sys.modules.get(path)
                sys.modules[path] = stand_in
        _readers[read := object()] = threading.get_ident()
        return read


def end_reading(*reads: object) -> None:
    with _changed:
        for read in reads:
            _readers.pop(read, None)
        while _hidden and not _readers:
            path, (stand_in, live) = _hidden.popitem()
            if live is not None:
                sys.modules[path] = live
            elif sys.modules.get(path) is stand_in:
                del sys.modules[path]
        _changed.notify_all()


class Shell:
    """The outermost object of a 0.1.0 pickle, which pickle creates before it reads the contents.

    While it is empty, old names give records. Once filled, it turns into today's object.
    """

    kind: ClassVar[str]
    subclass: ClassVar[type | None]  # a user's own

    def __new__(cls) -> "Shell":
        shell = super().__new__(cls)
        # A read that fails never fills its shell, but does drop it.
        vars(shell)["end"] = weakref.finalize(shell, end_reading, begin_reading())
        return shell

    def __setstate__(self, state: dict[str, Any]) -> None:
        if end := vars(self).pop("end", None):  # the oldest protocols do not call `__new__`
            end()
        made = translated(self.kind, state)
        vars(self).update(vars(made))
        self.__class__ = self.subclass or type(made)


@cache
def shell_class(kind: str, subclass: type | None = None) -> type[Shell]:
    return type("Shell", (Shell,), {"kind": kind, "subclass": subclass})


def _module(path: str, look_up: Any) -> ModuleType:
    module = ModuleType(path)
    vars(module)["__getattr__"] = partial(look_up, path)
    return module


def _outer_name(path: str, name: str) -> Any:
    key = f"{path}.{name}".removeprefix("pmglmm.")
    if key not in OUTER:
        raise AttributeError(f"module {path!r} has no attribute {name!r}")
    if isinstance(old := OLD_NAMES[key], Live):
        return find(old.path)
    return shell_class(old.kind)


def _inner_name(path: str, name: str) -> Any:
    key = f"{path}.{name}".removeprefix("pmglmm.")
    with _changed:
        own = [read for read, thread in _readers.items() if thread == threading.get_ident()]
        if own and key in OLD_NAMES:
            return _outer_name(path, name) if key in OUTER else record_class(key)
        if name.startswith("__") and name != "__path__":  # as from a search of all modules
            raise AttributeError(f"module {path!r} has no attribute {name!r}")
        # An import statement asks for `__path__` first. In this thread it shows that a read failed.
        end_reading(*own)
        live = _hidden[path][1] if path in _hidden else None
        if live is None and not _changed.wait_for(lambda: not _readers, PATIENCE):
            end_reading(*_readers)
    return getattr(live or importlib.import_module(path), name)


class _Loader(SourceFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _module(spec.name, _outer_name)


class _Finder:
    """It is also the loader of the modules that it makes up."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> Any:
        if name not in OUTER_MODULES and name not in OUTER_PACKAGES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None:
            return ModuleSpec(name, self, is_package=name in OUTER_PACKAGES)  # type: ignore[arg-type]
        if type(spec.loader) is SourceFileLoader:
            spec.loader = _Loader(name, spec.loader.path)
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _module(spec.name, _outer_name)

    def exec_module(self, module: ModuleType) -> None:
        """Such a module has no code."""


sys.meta_path.insert(0, _Finder())
