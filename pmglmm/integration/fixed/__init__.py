"""Fixed effects, which are solved for and so profiled out; and refits of replicates."""
