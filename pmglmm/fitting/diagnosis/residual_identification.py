"""Whether a design tells the variances of correlated residuals and of effects apart."""

import numpy as np

from pmglmm.core.problem import Problem
from pmglmm.design.frames.text import listed
from pmglmm.families.continuous.correlated import CorrelatedGaussian
from pmglmm.fitting.optimisation.coordinates import build_coordinates
from pmglmm.fitting.starts import starting_values
from pmglmm.integration.correlated.integrator import CorrelatedIntegrator

NOT_IDENTIFIED = 1e-12  # an eigenvalue of the correlations of V's derivatives
INVOLVED = 1e-4  # a value's share in a direction that leaves V the same
PROBED_ROWS = 2000  # over all probes, which is well above the number of values


def check_identified(problem: Problem, family: CorrelatedGaussian) -> None:
    """Raise if, at arbitrary values, a change of the variances leaves the residuals of least
    squares with the same covariance, as random probes see it.
    """
    rng, coordinates = np.random.default_rng(0), build_coordinates(problem, family)
    values = starting_values(problem, family)
    mapped = coordinates(coordinates.free(values) * rng.uniform(0.9, 1.1, len(values)) + 0.01)
    p, first_aux = len(problem.coef_names), -family.structure.size
    integrator = CorrelatedIntegrator(problem.response, problem.terms, family)
    covariance = integrator.covariance(mapped.point[p:first_aux], mapped.point[first_aux:])
    directions = np.linalg.solve(mapped.d_values[p:, p:].T, mapped.d_point[p:, p:].T)
    directions[first_aux:] = np.eye(len(directions.T))[first_aux:]  # without rounding errors

    x = np.linalg.qr(problem.basis.apply(problem.x))[0]
    probes = rng.standard_normal((len(x), 1 + PROBED_ROWS // len(x)))
    probes -= x @ (x.T @ probes)
    moves = np.hstack([change(probes) for change in covariance.changes(directions)])
    whole, left = (
        one.reshape(len(x), len(directions), -1) for one in (moves, moves - x @ (x.T @ moves))
    )
    unit = np.linalg.norm(whole, axis=(0, 2))
    left /= np.where(unit > 0, unit, 1.0)[:, None]
    sizes, axes = np.linalg.eigh(np.tensordot(left, left, ((0, 2), (0, 2))))
    if (open_ := np.linalg.norm(axes[:, sizes < NOT_IDENTIFIED], axis=1) > INVOLVED).any():
        raise ValueError(
            f'Under residual="{family.residual}" the data cannot identify '
            f"{listed(np.array(coordinates.parameters.full_labels[p:])[open_].tolist())}. Either a "
            "cluster term or a predictor already accounts for that covariance, or some times never "
            "occur in one cluster. Leave the term out, or choose a simpler structure."
        )
