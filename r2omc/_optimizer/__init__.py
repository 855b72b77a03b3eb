"""Optimizers: for each seed, the parameters that come closest to the data."""
