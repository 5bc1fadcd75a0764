"""The arguments of `RandomIntercept` and `MixedEffects`, checked and turned into tensors."""
