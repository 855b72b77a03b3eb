"""Shared annotations.

Axis names: `params` (unconstrained parameters), `outputs` (flattened outputs),
`columns` (the outputs that a likelihood reads), `noise`, `hidden` (draws that nobody
observes), `observations`, `seeds` (one optimisation each) and `particles`.
"""

from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]

Position = Float[Array, " params"]
Positions = Float[Array, "particles params"]
Hidden = Float[Array, " hidden"]
Outputs = Float[Array, " outputs"]
OutputMask = Bool[Array, " outputs"]
LogWeights = Float[Array, " particles"]
