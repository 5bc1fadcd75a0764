"""What is doubtful about a fit: boundaries, separation and unidentified variances."""
