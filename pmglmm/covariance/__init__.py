"""The covariance of a cluster's effects."""
