"""Leibniz's term of the gradient, where a link cuts the integral off.

Under the log link a probability cannot pass 1, and under the identity a mean count cannot pass 0.
The integral then ends at the effect that takes the outermost row's predictor to zero.
"""

import numpy as np

from pmglmm.compiler import Vec, Vectors, helper, lane_max, lanes
from pmglmm.families.mixing import Mixing
from pmglmm.integration.modes import mixing_terms
from pmglmm.integration.sums.calls import Clusters, value_at, whole

INSIDE = 1e-12  # how far within the range the density is taken, relative to the predictor


@helper
def _outermost(clusters: Clusters, edge: int) -> Vec:
    """The predictor, without the effect, of the row that leaves the range first."""
    tile, top = clusters.tile, lanes(-np.inf)
    for j in range(tile.n_rows):
        top = np.where(tile.weight[j] > 0.0, np.maximum(top, edge * tile.eta[j]), top)
    return edge * (lanes(lane_max(top)) if clusters.spread else top)


@helper
def edge_flux(clusters: Clusters, mixing: Mixing, sd: Vec, edge: int, loglik: Vec) -> Vec:
    """The density of u at the end, given the data, with the sign of `edge`."""
    eta = _outermost(clusters, edge)
    effect = -eta - edge * INSIDE * np.abs(eta)
    joint = value_at(clusters, effect, np.exp(effect)) + mixing_terms(mixing, effect / sd, 0)[0]
    return np.where(joint > -np.inf, edge * np.exp(joint - loglik), 0.0)


@helper
def move_edge(clusters: Clusters, sd: Vec, edge: int, flux: Vec, d_eta: Vectors) -> Vec:
    """Add the term to `d_eta`, shared among the outermost rows, and return that of `d_sd`."""
    tile, eta, weight = clusters.tile, _outermost(clusters, edge), lanes(0.0)
    for j in range(tile.n_rows):
        weight += np.where(tile.eta[j] == eta, tile.weight[j], 0.0)
    slope = -flux / (sd * whole(clusters.spread, weight))
    for j in range(tile.n_rows):
        d_eta[j] += np.where((tile.eta[j] == eta) & (flux != 0.0), slope * tile.weight[j], 0.0)
    return np.where(flux != 0.0, flux * eta / (sd * sd), 0.0)
