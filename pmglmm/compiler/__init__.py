"""Kernels: Python functions in NumPy's spelling, translated to vector code through LLVM."""

from pmglmm.compiler import elementary  # noqa: F401  (gives values np.exp and others)
from pmglmm.compiler.kernel import Kernel, Known, by_address, helper, inline, subroutine
from pmglmm.compiler.loops import lane_dot
from pmglmm.compiler.pointers import (
    Floats,
    Integers,
    Vectors,
    add_at,
    aligned,
    cast,
    gather,
    present,
    scatter,
    take,
)
from pmglmm.compiler.scratch import Scratch, ScratchViews, scratch_size
from pmglmm.compiler.structs import Packed, pack
from pmglmm.compiler.values import LANES, Mask, Vec, any_lane, lane_max, lane_sum, lanes

__all__ = [
    "LANES",
    "Floats",
    "Integers",
    "Kernel",
    "Known",
    "Mask",
    "Packed",
    "Scratch",
    "ScratchViews",
    "Vec",
    "Vectors",
    "add_at",
    "aligned",
    "any_lane",
    "by_address",
    "cast",
    "gather",
    "helper",
    "inline",
    "lane_dot",
    "lane_max",
    "lane_sum",
    "lanes",
    "pack",
    "present",
    "scatter",
    "scratch_size",
    "subroutine",
    "take",
]
