"""Small data, and the integral of a latent model's own log-density over a dense grid."""

import itertools

import numpy as np
import pymc as pm
from scipy.special import logsumexp

N, J = 6, 4  # clusters, and rows of each
RNG = np.random.default_rng(3)
G, VISIT = np.repeat(np.arange(N), J), np.tile(np.arange(J), N)
X, REAL = RNG.normal(size=(2, N * J))
POSITIVE, COUNT = RNG.gamma(3, 0.4, N * J), RNG.poisson(2, N * J)
BINARY, LEVEL = RNG.integers(0, 2, N * J), RNG.integers(0, 3, N * J)


def unit(name="u", shape=N):
    return pm.Normal(name, shape=shape)


def effect():
    return pm.Normal("a") + pm.HalfNormal("sd", 0.7) * unit()


def eta():
    return effect()[G] + pm.Normal("b") * X


def robust(mean, y=REAL, **options):
    """A response that has no built-in family."""
    return pm.StudentT("y", 4, mu=mean, sigma=pm.HalfNormal("sigma"), observed=y, **options)


def trial_point(model):
    rng = np.random.default_rng(1)
    return {k: x + rng.normal(0, 0.2, np.shape(x)) for k, x in model.initial_point().items()}


def _nodes(n_effects, dense):
    if n_effects > 1:
        axis = np.linspace(-5.6, 5.6, 33)
        return axis, np.full(len(axis), axis[1] - axis[0])
    t = np.linspace(-4.5, 4.5, 1501 if dense else 121)
    return np.sinh(t), np.cosh(t) * (t[1] - t[0])


def grid_joint(model, names, rows, point, dense=False):
    """The nodes, and at each the log of every cluster's weighted joint density.

    Every cluster has the same effects at once. `rows` has, for each response or potential, the
    cluster of each element of its log-density. Latent variables have their clusters first.
    """
    latents = [model[name] for name in names]
    keys = [model.rvs_to_values[rv].name for rv in latents]
    terms = model.logp([*latents, *(model[name] for name in rows)], sum=False)
    function = model.compile_fn(terms, inputs=model.value_vars, on_unused_input="ignore")
    shapes = [np.shape(point[key]) for key in keys]
    n, widths = shapes[0][0], [int(np.prod(shape[1:])) for shape in shapes]
    cells = list(
        itertools.product(zip(*_nodes(sum(widths), dense), strict=True), repeat=sum(widths))
    )
    nodes, weights = np.moveaxis(np.array(cells), -1, 0)
    joint = np.log(weights).sum(axis=1)[:, None] + np.zeros(n)
    for node, total in zip(nodes, joint, strict=True):
        parts = np.split(node, np.cumsum(widths)[:-1])
        at = {
            k: np.zeros(s) + part.reshape(s[1:])
            for k, part, s in zip(keys, parts, shapes, strict=True)
        }
        with np.errstate(all="ignore"):
            values = function(point | at)
        total += sum(value.reshape(n, -1).sum(axis=1) for value in values[: len(keys)])
        for value, clusters in zip(values[len(keys) :], rows.values(), strict=True):
            total += np.bincount(np.ravel(clusters), value.ravel(), n)
    return nodes, np.where(np.isnan(joint), -np.inf, joint)


def grid_loglik(model, names, rows, point, dense=False):
    return logsumexp(grid_joint(model, names, rows, point, dense)[1], axis=0)


def marginal_loglik(marginal):
    """A function from a point of the latent model to the log-likelihood."""
    terms = [*marginal.observed_RVs, *marginal.potentials]
    function = marginal.compile_logp(terms)
    return lambda point: float(function({x.name: point[x.name] for x in marginal.value_vars}))
