"""From a formula and a Dask frame to partitions of whole clusters, which stay on the workers.

Only this package imports Dask, and only a Dask frame makes anything import this package.
"""
