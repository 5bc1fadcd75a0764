"""How the clusters of a term depend on one another."""
