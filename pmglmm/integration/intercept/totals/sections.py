"""A problem's rows and design in tiles, in sections that threads lay out side by side."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.integration.sums.integrand import Integrand
from pmglmm.integration.tiles.layout import RUN_ROWS, lay_out, lay_out_design
from pmglmm.integration.tiles.parts import cut_tiles
from pmglmm.parallel.threads import share

SECTION_ROWS = 200_000  # at least, so that a section's fixed cost in Python is negligible


class Section(NamedTuple):
    """Some of a problem's clusters in tiles, with their part of the design and of the offset."""

    runs: list[Any]  # of its tiles, packed, for threads
    x: np.ndarray
    offset: np.ndarray | None


def lay_out_sections(
    problem: Problem, integrand: Integrand, ones: int, copies: np.ndarray | None
) -> list[Section]:
    """The problem in sections, if it is large and sorted by cluster, or else in one.

    The first `ones` columns are left out, and each cluster counts `copies` times.
    """
    codes, n_rows = problem.terms[0].codes, problem.n_rows
    x, basis = np.asfortranarray(problem.x)[:, ones:], problem.basis
    basis = basis.without_intercept() if ones else basis
    ends = [0, n_rows]
    if n_rows >= 2 * SECTION_ROWS and (codes[1:] >= codes[:-1]).all():
        marks = codes[: n_rows - SECTION_ROWS + 1 : SECTION_ROWS]
        ends = [*np.unique(np.searchsorted(codes, marks)).tolist(), n_rows]

    def section(rows: slice) -> Section:
        own, first, end = codes, 0, problem.terms[0].n_clusters
        if len(ends) > 2:
            first, end = codes[rows.start], codes[rows.stop - 1] + 1
            own = codes[rows] - first
        tiles = lay_out(integrand, problem.response.take(rows), own, end - first)
        if copies is not None:
            tiles.copies[:] *= copies[first:end][tiles.cluster]
        tiled = lay_out_design(tiles, x, basis, rows.start)
        if problem.offset is None:  # then no kernel needs to know the rows
            tiles = tiles._replace(row=None)
            return Section(cut_tiles(tiles, RUN_ROWS), tiled, None)
        offset = np.ascontiguousarray(problem.offset[rows], dtype=float)
        return Section(cut_tiles(tiles, RUN_ROWS), tiled, offset)

    return share(section, [slice(*pair) for pair in pairwise(ends)])
