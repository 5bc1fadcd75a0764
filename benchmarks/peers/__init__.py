"""Maximum-likelihood fits beside other packages': time, memory and error, from the same files."""
