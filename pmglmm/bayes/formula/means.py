"""Marginal means at each draw of a posterior."""

from typing import Any

from pmglmm.bayes.posteriors.sampled import from_record
from pmglmm.bayes.storage import posterior
from pmglmm.bayes.storage.stored import record_of
from pmglmm.design import Design
from pmglmm.families import Family
from pmglmm.inference.marginal.cells import MeansRequest, find_cells
from pmglmm.inference.marginal.uncertainty import DrawnMeans
from pmglmm.inference.simulation.plans import unfitted


def drawn_means(design: Design, family: Family, idata: Any, request: MeansRequest) -> DrawnMeans:
    record = record_of(design, family)
    sampled = from_record(idata, record)
    values = posterior.flat_draws(idata, record.parameters).reshape(sampled.n_draws, -1)
    samples = {dim: sampled.posterior[dim].values for dim in posterior.SAMPLE}
    cells = find_cells(unfitted(design.problem, family), design, request)
    return DrawnMeans.of(cells, values, samples)
