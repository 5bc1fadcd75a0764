"""Which rule, shortcut and sums serve one effect per cluster at each level of accuracy."""

from functools import cached_property, partial
from typing import Any

from pmglmm.compiler import Kernel, Known, scratch_size
from pmglmm.core.problem import ClusterTerm, Response
from pmglmm.families import Family
from pmglmm.families.mixing import NORMAL, get_mixing
from pmglmm.integration.base import COARSE
from pmglmm.integration.intercept import kernels
from pmglmm.integration.intercept.nodes import USUAL_DEPTH, Rule, Shape, hermite_table
from pmglmm.integration.intercept.shortcuts.logit_hermite import logit_hermite
from pmglmm.integration.intercept.shortcuts.logit_trapezoid import logit_trapezoid
from pmglmm.integration.intercept.shortcuts.mirrored import mirrored
from pmglmm.integration.intercept.shortcuts.mirrored_links import MIRRORED
from pmglmm.integration.intercept.tile import InterceptTask, Method, intercept_scratch
from pmglmm.integration.sums.calls import compile_sums
from pmglmm.integration.sums.integrand import Loading
from pmglmm.integration.tiles.integrator import TiledIntegrator
from pmglmm.integration.tiles.layout import RUN_ROWS, lay_out
from pmglmm.integration.tiles.tiles import Tiles

# A cluster errs by about 0.3 exp(-depth), always the same way. With this margin over the log of
# their number, the total errs by a fifth of its tolerance.
DEPTH_MARGIN = 7.5
COARSE_DEPTH = 8.0
# By the name of a family's tuned sums: for the accurate rule, and for Gauss-Hermite.
SHORTCUTS: dict[Any, tuple[Any, ...]] = {
    "logit": (logit_trapezoid, logit_hermite),
    **{name: (partial(mirrored, link),) * 2 for name, link in MIRRORED.items()},
}


class InterceptMethods(TiledIntegrator):
    has_coarse = True
    part_rows = RUN_ROWS

    def __init__(
        self, response: Response, term: ClusterTerm, family: Family, n_nodes: int | None
    ) -> None:
        loading = Loading(term.predictor_of_effects[0], has_z=False)
        super().__init__(response, (term,), family, n_nodes, [loading], n_scale=1)
        self.shape = Shape(get_mixing(term.mixing), family.log_concave, self.integrand.has_kinks)
        self._methods: dict[int, Method] = {}

    @cached_property
    def tiles(self) -> Tiles:
        return lay_out(self.integrand, self.response, self.codes, len(self.labels))

    def rule(self, level: int) -> Rule:
        n_nodes = (self.n_nodes or 0) if level == 0 else 0
        depth = COARSE_DEPTH if level == COARSE else self.depth(level, USUAL_DEPTH, DEPTH_MARGIN)
        return Rule(n_nodes, hermite_table(n_nodes) if n_nodes else None, depth)

    def method(self, level: int) -> Method:
        if level not in self._methods:
            self._methods[level] = self._choose_method(level)
        return self._methods[level]

    def _choose_method(self, level: int) -> Method:
        serves = self.response.unit and self.shape.mixing is NORMAL
        tuned, hermite = self.integrand.tuned if serves else None, self.rule(level).n_nodes > 0
        shortcut = SHORTCUTS.get(tuned, (None, None))[hermite]
        edge = Known(0 if hermite else self.integrand.edge)
        return Method(self.shape, shortcut, tuned == "logit" and not hermite, self.n_aux > 0, edge)

    def task(self, tiles: Tiles, level: int, *more_sums: str) -> InterceptTask:
        sums = compile_sums(self.integrand, "scores", "movement", "finish", *more_sums)
        return InterceptTask(tiles, sums, self.rule(level))

    def _prepare(self, level: int) -> tuple[Kernel, Any, int]:
        task, kernel = self.task(self.tiles, level), kernels.by_cluster
        return kernel.given(method=self.method(level)), task, scratch_size(intercept_scratch, task)
