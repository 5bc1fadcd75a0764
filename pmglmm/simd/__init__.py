"""Explicit vector arithmetic for numba, and the way kernels are compiled and called."""

from pmglmm.simd import elementary  # noqa: F401  (teaches numba np.exp and others for lanes)
from pmglmm.simd.compiler import Kernel, caller, helper, inline, pack, unpacker
from pmglmm.simd.lanes import LANES, Mask, Vec, any_lane, keep_rolled, lane_max, lane_sum, lanes
from pmglmm.simd.pointers import Floats, Integers, Vectors, aligned, cast, gather, present, scatter

__all__ = [
    "LANES",
    "Floats",
    "Integers",
    "Kernel",
    "Mask",
    "Vec",
    "Vectors",
    "aligned",
    "any_lane",
    "caller",
    "cast",
    "gather",
    "helper",
    "inline",
    "keep_rolled",
    "lane_max",
    "lane_sum",
    "lanes",
    "pack",
    "present",
    "scatter",
    "unpacker",
]
