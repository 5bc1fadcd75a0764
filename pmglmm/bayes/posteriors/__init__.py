"""Posteriors: how they are stored, and what is computed from their draws."""
