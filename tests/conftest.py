import gc
import os

import pytest

from pmglmm.simd.cache import source_digest
from pmglmm.simd.compiler import Kernel

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(50_000)  # compilers make many objects, and little garbage


@pytest.fixture(scope="session", autouse=True)
def compile_each_kernel_once(tmp_path_factory):
    """A worker of xdist waits for a kernel that another is compiling, and then finds it cached."""
    if "PYTEST_XDIST_WORKER" not in os.environ or os.name != "posix":
        yield
        return
    import fcntl

    shared, compile_alone = tmp_path_factory.getbasetemp().parent, Kernel._compile

    def compile_in_turn(kernel):
        with open(shared / f"{source_digest(kernel.function, *kernel._uses)}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            compile_alone(kernel)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "_compile", compile_in_turn)
        yield
