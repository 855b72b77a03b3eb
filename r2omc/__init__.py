"""Fast Bayesian inference for differentiable stochastic simulators."""
