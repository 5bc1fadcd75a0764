"""ML and REML for a Gaussian response with correlated residuals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pmglmm.core.errors import ConvergenceWarning
from pmglmm.core.parameters import Parameters
from pmglmm.core.problem import Problem
from pmglmm.covariance.ar1 import MOST_CORR
from pmglmm.design.frames.text import listed
from pmglmm.families.continuous.correlated import CorrelatedGaussian
from pmglmm.fitting.diagnosis.boundaries import settle_boundaries
from pmglmm.fitting.estimate import Estimate, Options
from pmglmm.fitting.linear import LinearEstimate, refuse_exact_fit, scale_errors
from pmglmm.fitting.marginal import FINAL_TOLERANCE
from pmglmm.fitting.optimisation.coordinates import build_coordinates
from pmglmm.fitting.optimisation.newton import hold, maximize
from pmglmm.fitting.optimisation.objective import Objective
from pmglmm.fitting.starts import starting_values
from pmglmm.integration.correlated.integrator import CorrelatedIntegrator
from pmglmm.integration.correlated.profiled import ProfiledCorrelated

# Of neighbours in a series. Beside effects, or with uneven gaps, there can be several peaks.
FIRST_CORRELATIONS = (0.3, 0.9, -0.5)
HIGHER = 1e-6  # a gain in the log-likelihood that shows another peak
NOT_IDENTIFIED = 1e-12  # an eigenvalue of the correlations of V's derivatives
INVOLVED = 1e-4  # a value's share in a direction that leaves V the same
PROBED_ROWS = 2000  # over all probes, which is well above the number of values
PERFECT = 1.01 * (1 - MOST_CORR)  # a series' correlation this near to 1 would rise further


def _starts(problem: Problem, family: CorrelatedGaussian) -> Iterator[np.ndarray]:
    values, structure = starting_values(problem, family), family.structure
    if not structure.serial:
        yield values
        return
    gaps = family.occasions(problem.response).gaps
    steps = np.median(gaps) / structure.options.get("lag", 1) if len(gaps) else 1.0
    for corr in FIRST_CORRELATIONS:
        if corr > structure.corr_range[0]:
            yield np.append(values[:-1], np.copysign(abs(corr) ** (1 / steps), corr))


def _check_identified(
    objective: Objective, integrator: CorrelatedIntegrator, free: np.ndarray
) -> None:
    """Raise if, near these coordinates, a change of the variances leaves the residuals of least
    squares with the same covariance, as random probes see it.
    """
    rng, parameters = np.random.default_rng(0), objective.coordinates.parameters
    mapped = objective.coordinates(free * rng.uniform(0.9, 1.1, len(free)) + 0.05)
    (_, scale, aux), p = objective.likelihood.split(mapped.point), len(parameters.coef_names)
    own = slice(p, -len(aux))
    to_scale = mapped.d_point[own, own] @ np.linalg.inv(mapped.d_values[own, own])
    to_values = block_diag(to_scale, np.eye(len(aux)))
    x = np.linalg.qr(objective.likelihood.working.x)[0]
    probes = rng.standard_normal((len(x), 1 + PROBED_ROWS // len(x)))
    probes -= x @ (x.T @ probes)
    moves = np.empty((len(to_values), *probes.shape))
    for batch in integrator.batches:
        for move, change in zip(moves, batch.derivatives(scale, aux), strict=True):
            move[batch.rows] = batch.each(change) @ probes[batch.rows]
    moves = np.tensordot(to_values.T, moves, 1)
    unit = np.linalg.norm(moves, axis=(1, 2))
    moves = (moves - x @ (x.T @ moves)).reshape(len(unit), -1)
    moves /= np.where(unit > 0, unit, 1.0)[:, None]
    sizes, axes = np.linalg.eigh(moves @ moves.T)
    if (open_ := np.linalg.norm(axes[:, sizes < NOT_IDENTIFIED], axis=1) > INVOLVED).any():
        raise ValueError(
            f'Under residual="{integrator.family.residual}" the data cannot identify '
            f"{listed(np.array(parameters.full_labels[p:])[open_].tolist())}. Either a cluster "
            "term or a predictor already accounts for that covariance, or some times never occur "
            "in one cluster. Leave the term out, or choose a simpler structure."
        )


def _centred(problem: Problem) -> tuple[Problem, np.ndarray]:
    """With the residuals of least squares as the response, and its working coefficients."""
    x, y = problem.basis.apply(problem.x), problem.response.y
    y = y if problem.offset is None else y - problem.offset
    coef = np.linalg.lstsq(x, y)[0]
    left = y - x @ coef
    refuse_exact_fit(left @ left, y @ y)
    return replace(
        problem.with_design(offset=None), response=replace(problem.response, y=left)
    ), coef


def fit_correlated(problem: Problem, family: CorrelatedGaussian, *, reml: bool) -> Estimate:
    """The coefficients' covariance takes the variances as known, as in nlme."""
    (centred, shift), parameters = _centred(problem), Parameters.of(problem, family.aux)
    integrator = CorrelatedIntegrator(centred.response, problem.terms, family)
    likelihood = ProfiledCorrelated(integrator, centred, reml)
    coordinates, p = build_coordinates(centred, family), len(shift)
    objective = Objective(likelihood, coordinates)
    starts = [coordinates.free(values) for values in _starts(centred, family)]
    _check_identified(objective, integrator, starts[0])
    function = hold(objective, starts[0], np.arange(parameters.size) >= p)
    optimum, *rivals = (maximize(function, start[p:], FINAL_TOLERANCE) for start in starts)
    for rival in rivals:
        if rival.value > optimum.value + (
            HIGHER if optimum.converged >= rival.converged else -HIGHER
        ):
            optimum = rival

    mapped, to_coef = coordinates(np.append(np.zeros(p), optimum.free)), problem.basis.to_coef
    _, scale, aux = likelihood.split(mapped.point)
    at, errors = likelihood.solve(scale, aux), scale_errors(optimum, np.eye(len(optimum.free)))
    root = np.zeros((parameters.size,) * 2)
    root[:p, :p], root[p:, p:] = to_coef @ at.root, mapped.d_values[p:, p:] @ errors
    covariance = root @ root.T
    covariance[:p, p:] = covariance[p:, :p] = 0.0
    changes = np.tensordot(
        (mapped.d_point[p:, p:] @ errors).T, likelihood.d_coef_cov(scale, aux), 1
    )
    estimate = LinearEstimate(
        method="REML" if reml else "ML",
        parameters=parameters,
        values=np.append(to_coef @ (shift + at.coef), mapped.values[p:]),
        covariance=covariance,
        # REML's determinant is that for the design's own columns, as in lme4.
        loglik=at.loglik + reml * np.linalg.slogdet(to_coef)[1],
        n_parameters=parameters.size,
        converged=optimum.converged,
        integration=integrator.description,
        options=Options(reml=reml),
        d_coef_cov=to_coef @ changes @ to_coef.T,
    )
    return _diagnose(replace(estimate, df=estimate.contrast_df(np.eye(p))), problem, family)


def _diagnose(estimate: Estimate, problem: Problem, family: CorrelatedGaussian) -> Estimate:
    perfect = family.structure.serial and abs(estimate.values[-1]) > 1 - PERFECT
    if estimate.converged and not perfect:
        return settle_boundaries(estimate, problem, family)
    message = (
        "The fit with correlated residuals did not converge, so its estimates and standard errors "
        "cannot be trusted. Look for a time at which the response does not vary, or is computed "
        "from the others. With few clusters, choose a structure with fewer parameters."
    )
    return replace(estimate, converged=False).with_doubt(message, ConvergenceWarning)
