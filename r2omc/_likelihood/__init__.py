"""Densities of the data, and estimates of them, that weighters are built from."""
