"""Clusters of like size side by side, as kernels take them. Nothing else permutes rows."""
