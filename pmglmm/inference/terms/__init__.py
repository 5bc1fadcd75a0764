"""Tests of several coefficients at once, and of the terms of a formula."""
