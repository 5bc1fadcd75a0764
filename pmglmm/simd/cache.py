"""The keys of compiled kernels in numba's cache on disk, and a quick way to load them."""

import hashlib
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from numba.core.caching import FunctionCache

PACKAGE = Path(__file__).parents[1]
IMPORT = re.compile(r"^from pmglmm([\w.]*) import (\([^)]*|[\w, ]*)", re.M)


class Loaded(NamedTuple):
    address: int
    owner: Any  # keeps the machine code alive


def file_of(function: Callable[..., Any]) -> Path:
    return Path(inspect.getfile(function))


@cache
def _source(path: Path) -> tuple[bytes, tuple[Path, ...]]:
    """A file's text, and the files of this package that it imports from."""
    text = path.read_bytes() if path.is_file() else b""
    imported = []
    for module, names in IMPORT.findall(text.decode()):
        stem = PACKAGE.joinpath(*module.split(".")[1:])
        # A name is a module of its own, or else is defined in the module that it comes from.
        imported += [_file(stem / name) or _file(stem) for name in re.findall(r"\w+", names)]
    return text, tuple(dict.fromkeys(filter(None, imported)))


def _file(module: Path) -> Path | None:
    return next(filter(Path.is_file, (module.with_suffix(".py"), module / "__init__.py")), None)


def source_files(*functions: Callable[..., Any]) -> list[Path]:
    """The functions' files, and all of ours that those import."""
    files = {file_of(function): None for function in functions}
    pending = list(files)
    while pending:
        fresh = [file for file in _source(pending.pop())[1] if file not in files]
        files.update(dict.fromkeys(fresh))
        pending += fresh
    return list(files)


def source_digest(*functions: Callable[..., Any]) -> str:
    digest = hashlib.sha256(" ".join(f"{f.__module__}.{f.__name__}" for f in functions).encode())
    for file in source_files(*functions):
        if file.parent != PACKAGE:  # the files at the top hold no compiled code
            digest.update(_source(file)[0])
    return digest.hexdigest()[:16]


def has_cache(function: Callable[..., Any]) -> bool:
    """Whether numba finds a folder to write in: the package's own, or else the user's."""
    try:
        FunctionCache(function)
    except RuntimeError:
        return False
    return True


def load(function: Callable[..., Any], signature: Any) -> Loaded | None:
    """A cached kernel, without the half second in which numba prepares to compile.

    No user's code is cached, and ours links to nothing of numba's but its C helpers and runtime.
    """
    with suppress(Exception):  # these parts of numba are private, and its public way remains
        from numba.core.compiler_lock import global_compiler_lock
        from numba.core.registry import cpu_target
        from numba.core.runtime import rtsys

        with global_compiler_lock:
            rtsys.initialize(cpu_target.target_context)
            found = FunctionCache(function)._load_overload(signature, cpu_target.target_context)
            if found is not None:
                name = found.fndesc.llvm_cfunc_wrapper_name
                return Loaded(found.library.get_pointer_to_function(name), found)
    return None
