"""The simulator, prior and distance bound to data, flat and unconstrained."""
