"""A mixed model from a formula and a data frame."""

from collections.abc import Mapping
from typing import Any

from pmglmm.design import build_design
from pmglmm.errors import warn
from pmglmm.estimation.dispatch import estimate
from pmglmm.estimation.estimate import Effects, Estimate, Options
from pmglmm.estimation.priors import Prior, default_pieces
from pmglmm.families import get_family
from pmglmm.fit import Fit
from pmglmm.likelihood import NodeChoice
from pmglmm.mixing import get_mixing
from pmglmm.parameters import Parameters


class Model:
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str,
        link: str | None = None,
        mixing: str = "normal",
        weights: Any = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        chosen = get_family(family, link)
        self._design = build_design(
            formula, data, family=chosen, mixing=get_mixing(mixing).name, weights=weights
        )
        self._family = chosen.for_levels(self._design.response_levels)

    def _fit(self, found: Estimate) -> Fit:
        for doubt in found.doubts:
            warn(*doubt)
        return Fit(self._design, self._family, found)

    def fit_ml(
        self,
        *,
        n_nodes: NodeChoice = "auto",
        effects: Effects = "random",
        reml: bool = False,
        bias_correction: str | None = None,
        approximation: str | None = None,
    ) -> Fit:
        options = Options(n_nodes, effects, reml, bias_correction, approximation)
        return self._fit(estimate(self._design.problem, self._family, options))

    def fit_map(self, *, n_nodes: NodeChoice = "auto", effects: Effects = "random") -> Fit:
        problem = self._design.problem
        pieces = list(default_pieces(problem, self._family).values())
        prior = Prior(Parameters.of(problem, self._family.aux), pieces)
        return self._fit(estimate(problem, self._family, Options(n_nodes, effects), prior))

    def test_clustering(
        self,
        *,
        method: str = "lrt",
        effects: Effects = "random",
        n_nodes: NodeChoice = "auto",
        n_replicates: int = 2000,
        random_seed: Any = None,
        n_threads: int | None = None,
        progressbar: bool = True,
    ) -> Any:
        from pmglmm.estimation.clustering import clustering_test

        return clustering_test(
            self._design.problem,
            self._family,
            method=method,
            effects=effects,
            n_nodes=n_nodes,
            n_replicates=n_replicates,
            random_seed=random_seed,
            n_threads=n_threads,
            progressbar=progressbar,
        )

    def test_effects(self, *, n_nodes: NodeChoice = "auto") -> Any:
        from pmglmm.estimation.hausman import hausman_test

        return hausman_test(self._design.problem, self._family, n_nodes=n_nodes)
