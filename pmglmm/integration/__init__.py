"""The marginal likelihood: a folder for each way of integrating the effects out."""
