"""The rewrite of a regression in a built-in family, as `RandomIntercept` or `MixedEffects`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pmglmm.bayes.distributions import build_variable
from pmglmm.bayes.marginalize.agreement import verify
from pmglmm.bayes.marginalize.factors import TermGraphs, find_factors
from pmglmm.bayes.marginalize.latents import MIXINGS, Latents
from pmglmm.bayes.marginalize.opened import Opened, is_a
from pmglmm.bayes.marginalize.reading.positions import all_rows
from pmglmm.bayes.marginalize.reading.trial import Origin, Refusal
from pmglmm.bayes.marginalize.response import NotTuned, PredictorReader, built_in, read_response
from pmglmm.compiler.expressions import substitute
from pmglmm.integration.choice import NodeChoice


class Tuned:
    """Raises `NotTuned` for any other model. `names` has what the user called each variable."""

    def __init__(self, opened: Opened, names: Mapping[Any, str]) -> None:
        self.opened, trial = opened, opened.trial
        self.rv, *others = opened.children(names, opened.terms) or [None]
        if others or self.rv not in opened.observed or not built_in(self.rv) or self.rv.ndim != 1:
            raise NotTuned
        if not all(any(is_a(rv, kind) for kind in MIXINGS) for rv in names):
            raise NotTuned
        self.latents = latents = Latents(opened, list(names), MIXINGS)
        data = opened.data(self.rv)
        if latents.corrections or trial.shape(data)[0] < 2:
            raise NotTuned
        self.reader = reader = PredictorReader(latents)
        rows = all_rows(trial.shape(data), trial.lengths(data))
        try:
            self.regression = read_response(self.rv, latents, reader, rows)
        except Refusal:  # which the general path words for the user
            raise NotTuned from None
        predictor = self.regression.predictor
        factors = find_factors(predictor, reader, latents)
        if not factors:
            raise NotTuned
        self.factors = [TermGraphs(factor, reader, latents) for factor in factors]
        called = [names[rv] for rv in latents.rvs]
        self.terms = [factor.term(called, len(factors) == 1) for factor in self.factors]
        self.eta = reader.graph(substitute([predictor], dict.fromkeys(reader.uses, 0.0))[0])
        verify(opened, self.rv, latents.inserted(opened.density(self.rv)), self._at)
        counts = max((np.bincount(factor.groups.value) for factor in factors), key=np.count_nonzero)
        self.sizes, self.n_effects = counts[counts > 0], sum(len(x.loadings) for x in factors)

    def _at(self, point: int) -> np.ndarray:
        def at(graph: Any) -> Any:
            return np.asarray(self.opened.trial.value(graph, point), float)

        family, _, trials, aux = self.regression
        eta = at(self.eta) + sum(factor.total(point) for factor in self.factors)
        values = np.array([at(value) for value in aux.values()])
        columns = {} if trials is None else {"trials": at(trials)}
        return family.log_density(at(self.opened.data(self.rv)), eta, values, **columns)

    def replacements(self, n_nodes: NodeChoice) -> dict[Any, Any]:
        opened, terms, (family, _, trials, aux) = self.opened, self.terms, self.regression
        if trials is not None and opened.trial.source(trials) is Origin.CONSTANT:
            trials = opened.trial.value(trials)
        eta, *values = opened.closed([self.reader.guarded(self.eta), *aux.values()])
        kind = "RandomIntercept" if len(terms) == 1 and terms[0].z is None else "MixedEffects"
        aux, data = dict(zip(aux, values, strict=True)), opened.data(self.rv)
        made, _ = build_variable(
            kind, eta, terms, family, None, data, trials, None, aux, n_nodes, sd_by_row=True
        )
        blends = [factor.blend() for factor in self.factors]
        made.owner.op.restoration = opened.restoration(self.latents.forms, blends)
        return {self.rv: made}
