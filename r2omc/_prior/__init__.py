"""Priors, their supports, and maps to unconstrained coordinates."""
