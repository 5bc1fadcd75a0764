"""Standard errors and degrees of freedom that allow for the variances being estimated."""
