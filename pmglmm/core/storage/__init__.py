"""The stored state of models and results: plain data, which names no module and no class."""
