"""The likelihood by the change of variables from a simulator's noise to its outputs.

equations   g(θ, u) = y, with the noise u from the trace or from a `NoiseSimulator`
newton      one solve, and the density at its root
solver      which kind of solve suits the equations, for all observations
audit       whether the solve finds the one root that there is
shortcuts   the work that is done once, and where later solves start
likelihood  the average over surplus noise, and its review
"""
