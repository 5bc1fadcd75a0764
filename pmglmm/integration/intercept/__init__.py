"""One effect per cluster, by adaptive quadrature."""
