"""Several effects per cluster, by a product rule."""
