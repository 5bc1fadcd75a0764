"""How heavy the tail of a set of importance weights is."""

import numpy as np

TRUSTED_K = 0.7  # above it, estimates from the weights converge too slowly (Vehtari et al., 2024)


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of a generalised Pareto distribution fitted to the largest weights.

    It is the posterior mean of Zhang and Stephens (2009), drawn a little towards 0.5.
    """
    n_tail = int(min(0.2 * log_weights.size, 3 * np.sqrt(log_weights.size)))
    if n_tail < 5 or not np.isfinite(log_weights.max()):
        return np.inf
    tail = np.exp(np.sort(log_weights, axis=None)[-n_tail - 1 :] - log_weights.max())
    excess = tail[1:] - tail[0]
    if excess[-1] < 1e-6:  # the weights are as good as equal
        return -np.inf
    quartile, n_grid = max(excess[int(n_tail / 4 - 0.5)], 1e-300), 30 + int(np.sqrt(n_tail))
    theta = 1 / excess[-1] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-theta[:, None] * excess).mean(axis=1)
    profile = n_tail * (np.log(-theta / shapes) - shapes - 1)
    best = np.average(theta, weights=np.exp(profile - profile.max()))
    return float((np.log1p(-best * excess).sum() + 5) / (n_tail + 10))
