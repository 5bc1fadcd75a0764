"""From the text of a module to machine code in this process, by way of a cache on disk."""

import hashlib
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import platformdirs
from llvmlite import binding as llvm

DIGEST_BYTES = hashlib.sha256().digest_size
# Loops are short or in lanes already, so unrolling them costs more than it saves.
TUNING = {"loop_unrolling": False, "slp_vectorization": False, "loop_interleaving": True}


def cache_folder() -> Path:
    """NUMBA_CACHE_DIR moves our kernels along with numba's own."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen, "pmglmm") if chosen else platformdirs.user_cache_path("pmglmm")


@cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def target_machine(processor: str | None = None) -> Any:
    name, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    features = "" if processor else features
    return target.create_target_machine(processor or name, features, opt=2, jit=True)


def optimized(text: str, machine: Any) -> Any:
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(2)
    for option, value in TUNING.items():
        setattr(tuning, option, value)
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return module


def digest(text: str) -> str:
    """A name for the module's machine code, which changes whenever that could."""
    parts = (text, llvmlite.__version__, llvm.get_process_triple(), *_host(), repr(TUNING))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:32]


def _read(path: Path) -> bytes | None:
    """A file begins with the checksum of the rest. A damaged one counts as none."""
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[DIGEST_BYTES:]).digest() == stored[:DIGEST_BYTES]:
            return stored[DIGEST_BYTES:]
    return None


def _write(path: Path, code: bytes) -> None:
    """The cache only saves time, so a full or read-only disk is no error."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)


def load(text: str, key: str, links: dict[str, int]) -> Any:
    """An engine that holds the module's functions. `links` has the addresses of those it calls."""
    path, machine = cache_folder() / f"{key}.kernel", target_machine()
    if (code := _read(path)) is None:
        code = machine.emit_object(optimized(text, machine))
        _write(path, code)
    for name, address in links.items():
        llvm.add_symbol(name, address)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
