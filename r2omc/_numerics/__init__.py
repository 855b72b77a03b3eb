"""Numerical tools that know nothing of inference."""
