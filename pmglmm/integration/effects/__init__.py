"""The effects given the data: their draws, and each row's density given the others."""
