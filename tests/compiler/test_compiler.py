"""The cache of machine code, and the translation of Python's control flow."""

import os
import subprocess
import sys

import numpy as np
import pytest

from pmglmm.compiler import Floats, Kernel, helper, inline, lanes, subroutine
from pmglmm.compiler.values import first_lane

KERNEL = """
from pmglmm.compiler import Kernel, machine

def scaled(n: int) -> int:
    return {factor} * n

compiled, optimized = [], machine.optimized
machine.optimized = lambda *given: compiled.append(1) or optimized(*given)
print(Kernel(scaled)(7), len(compiled))
"""


def run(folder, factor=6, prelude=""):
    """What a new process finds, and how many kernels it compiles."""
    (folder / "kernel.py").write_text(prelude + KERNEL.format(factor=factor))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": os.getcwd()}
    command = [sys.executable, "-B", str(folder / "kernel.py")]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stderr == ""
    return done.stdout.strip()


def test_only_the_first_process_compiles_and_a_changed_kernel_is_never_stale(tmp_path):
    assert [run(tmp_path), run(tmp_path), run(tmp_path, factor=5)] == ["42 1", "42 0", "35 1"]


@pytest.mark.parametrize("damage", [lambda code: b"", lambda code: code[:-9] + b"123456789"])
def test_a_damaged_cache_is_compiled_anew_and_mended(tmp_path, damage):
    run(tmp_path)
    (stored,) = (tmp_path / "cache").rglob("*.kernel")
    stored.write_bytes(damage(stored.read_bytes()))
    assert [run(tmp_path), run(tmp_path)] == ["42 1", "42 0"]


def test_a_full_disk_costs_only_the_cache(tmp_path):
    fill_disk = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))\n"
    assert run(tmp_path, prelude=fill_disk) == "42 1"
    assert not list((tmp_path / "cache").rglob("*.kernel"))


@inline
def collatz_steps(n):
    steps = 0
    while n != 1:
        n, steps = n // 2 if n % 2 == 0 else 3 * n + 1, steps + 1
        if steps > 100 and n > 50:
            return -1
    return steps


@helper
def first_and_sum(n, start):
    first, total = -1, 0.5
    for i in range(n, 0, -1):
        if 2 < i <= 4 or not i % 7:
            continue
        total += max(i, start) / 2
        for bound in (60, 40):
            if total > bound:
                first = i if first < 0 else first
                break
    return first, total


def control_flow(n: int, out: Floats) -> int:
    for i in range(n):
        out[3 * i] = collatz_steps(i + 1)
        out[3 * i + 1], out[3 * i + 2] = first_and_sum(i, 3)
    return n


def test_a_kernel_branches_and_loops_as_python_does():
    found, expected = np.empty((2, 120))
    assert Kernel(control_flow)(40, found) == control_flow(40, expected)
    np.testing.assert_array_equal(found, expected)


@subroutine
def many_lanes(a, b, c, d, e):
    return e, d - c, b * a


def test_a_subroutine_takes_more_lanes_than_there_are_registers():
    def call(out: Floats) -> None:
        for i, found in enumerate(many_lanes(*[lanes(out[i]) for i in range(5)])):
            out[i] = first_lane(found)

    out = np.array([2.0, 3.0, 5.0, 11.0, 13.0])
    Kernel(call)(out)
    assert out[:3].tolist() == [13.0, 6.0, 6.0]


def test_a_variable_that_a_loop_would_widen_is_refused():
    def widens(n: int) -> int:
        total = 0
        for _ in range(n):
            total += 0.5
        return int(total)

    with pytest.raises(TypeError, match='changes the type of "total"'):
        Kernel(widens)(3)
