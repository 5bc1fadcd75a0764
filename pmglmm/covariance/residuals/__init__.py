"""The covariance R of residuals that are correlated within clusters, as operations on rows."""
