"""The gradient and the Hessian of a cluster's log-likelihood, from the nodes of its rule."""
