"""What links a term's clusters: time, a known covariance, or rows that have several."""
