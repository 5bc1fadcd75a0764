import os
import subprocess
import sys

from pmglmm.kernels.intercept import integrate
from pmglmm.simd.cache import PACKAGE, source_files

KERNEL = """
import sys
from pmglmm.simd import Kernel

def scaled(n: int) -> int:
    return 6 * n

print(Kernel(scaled)(7), "numba.np.arraymath" in sys.modules)
"""


def test_only_the_first_process_compiles_and_it_says_so(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.getcwd()}
    command = [sys.executable, str(tmp_path / "kernel.py")]
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert first.stdout == "42 True\n"
    assert second.stdout == "42 False\n"  # numba did not even prepare to compile
    assert "compiling" in first.stderr
    assert second.stderr == ""


def test_a_kernel_s_key_covers_what_it_imports_and_no_more():
    files = {path.relative_to(PACKAGE).as_posix() for path in source_files(integrate.function)}
    assert {"kernels/rules.py", "mixing/cauchy.py", "simd/elementary.py"} <= files
    assert not {"__init__.py", "model.py", "likelihood/intercept.py"} & files
