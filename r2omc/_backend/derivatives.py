"""Give values a derivative of our own, or refuse them one.

Both are primitives, for what `jax.custom_jvp` cannot do. Under `vmap` it turns each `cond`
of its rule into a select that reverse mode cannot transpose, and a rule that raises does so
even if the derivative is never used.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, PyTree

from .._errors import SettingError
from .control import is_tracing
from .promotion import standard_promotion

Values = TypeVar("Values")
Notify = Callable[[int], None] | None


def _zero(value: Array) -> ad.Zero:
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def _is_nonzero(tangent: ArrayLike | ad.Zero) -> bool:
    return (
        not isinstance(tangent, ad.Zero)
        and jax.typeof(tangent).dtype != jax.dtypes.float0
    )


def _jvp(
    operands: Sequence, tangents: Sequence, *, rule: Callable, count: int
) -> tuple:
    # Bound again, so that a higher derivative sees the values move.
    values = _attach.bind(*operands, rule=rule, count=count)
    moving = [x if _is_nonzero(x) else None for x in tangents[count:]]
    pairs = zip(rule([*values, *operands[count:]], moving), values, strict=True)
    return values, [_zero(x) if t is None else t for t, x in pairs]


def _one_by_one(
    operands: Sequence, axes: Sequence, *, rule: Callable, count: int
) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    mapped = [i < count or axis is not None for i, axis in enumerate(axes)]

    def in_turn(operands: list, tangents: list) -> list:
        each, shared = eqx.partition((operands, tangents), (mapped, mapped[count:]))
        return jax.lax.map(lambda one: rule(*eqx.combine(one, shared)), each)

    operands = [
        batching.bdim_at_front(x, axis, size) if mapped[i] else x
        for i, (x, axis) in enumerate(pairs)
    ]
    return _attach.bind(*operands, rule=in_turn, count=count), [0] * count


def _values(*operands: PyTree, rule: Callable, count: int) -> Sequence:
    return operands[:count]


_attach = Primitive("r2omc_with_derivative")
_attach.multiple_results = True
_attach.def_impl(_values)
_attach.def_abstract_eval(_values)
ad.primitive_jvps[_attach] = _jvp
batching.primitive_batchers[_attach] = _one_by_one
mlir.register_lowering(
    _attach, lambda _, *operands, **params: _values(*operands, **params)
)


def with_derivative(rule: Callable, values: Values, inputs: PyTree) -> Values:
    """`values`, whose tangents are `rule(values, inputs, tangents of the inputs)`.

    A tangent that is known to be zero is `None`. The rule closes over no array. It is
    traced only for a derivative, and under `vmap` it runs on one element at a time.
    """
    if not is_tracing():
        return values
    results, structure = jax.tree.flatten(values)
    leaves, of_inputs = jax.tree.flatten(inputs)
    arrays, static = eqx.partition(leaves, eqx.is_array)
    arrays, of_arrays = jax.tree.flatten(arrays)
    count = len(results)

    @standard_promotion
    def flat_rule(operands: list, tangents: list) -> list:
        leaves = eqx.combine(of_arrays.unflatten(operands[count:]), static)
        found = rule(
            structure.unflatten(operands[:count]),
            of_inputs.unflatten(leaves),
            of_inputs.unflatten(of_arrays.unflatten(tangents)),
        )
        return structure.flatten_up_to(found)

    return structure.unflatten(
        _attach.bind(*results, *arrays, rule=flat_rule, count=count)
    )


def _spoil(tangent: ArrayLike, code: ArrayLike, *, error: str, notify: Notify) -> Array:
    if error:
        raise SettingError(error)
    code, zeros = jnp.where(tangent != 0, code, 0), jnp.zeros_like(tangent)
    nan = np.full((), np.nan, zeros.dtype)

    def notified(code: ArrayLike) -> np.ndarray:
        if notify:
            notify(int(np.asarray(code)))
        return nan

    def call_host() -> Array:
        return jax.pure_callback(notified, nan, code.max())

    spoilt = jax.lax.cond(code.any(), call_host, lambda: nan) if notify else nan
    return jnp.where(code != 0, spoilt, zeros)


def _transposed(
    cotangent: ArrayLike | ad.Zero,
    _: object,
    code: ArrayLike,
    *,
    error: str,
    notify: Notify,
) -> tuple:
    if isinstance(cotangent, ad.Zero):
        return None, None
    if error:
        raise SettingError(error)
    return _refuse.bind(cotangent, code, error=error, notify=notify), None


def _batched(operands: Sequence, axes: Sequence, **params: object) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return _refuse.bind(*(batching.bdim_at_front(*x, size) for x in pairs), **params), 0


_refuse = Primitive("r2omc_refuse")
_refuse.def_impl(_spoil)
_refuse.def_abstract_eval(lambda tangent, code, **_: tangent)
ad.defjvp(_refuse, lambda t, _, code, **params: _refuse.bind(t, code, **params), None)
ad.primitive_transposes[_refuse] = _transposed
batching.primitive_batchers[_refuse] = _batched
mlir.register_lowering(_refuse, mlir.lower_fun(_spoil, multiple_results=False))


def nan_tangent(
    tangents: PyTree, code: ArrayLike, notify: Notify = None, error: str = ""
) -> Array:
    """A scalar tangent: zero, or NaN if there is a `code` and a derivative in these is used.

    `notify` is then called with the code, on the host. An `error` is raised in place of that.
    """
    flat = jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(tangents)])
    code = jnp.full(flat.shape, code, jnp.int32)
    return _refuse.bind(flat, code, error=error, notify=notify).sum().real.astype(float)


def refused_tangents(reason: str, values: Values, tangents: PyTree) -> Values:
    """Tangents of the values that raise a `SettingError` if they are used."""
    refused = nan_tangent(tangents, True, error=reason)
    return jax.tree.map(
        lambda x: jnp.full_like(x, refused) if eqx.is_inexact_array(x) else None, values
    )


def without_derivative(reason: str, values: Values, inputs: PyTree) -> Values:
    """The values, whose derivative in the inputs raises a `SettingError` if it is used."""
    return with_derivative(
        lambda values, _, tangents: refused_tangents(reason, values, tangents),
        values,
        inputs,
    )


def refusing(reason: str) -> Callable[[Callable], Callable]:
    """Make a function have no derivative in its arguments."""

    def decorate(fn: Callable) -> Callable:
        @functools.wraps(fn)
        def run(*arguments: PyTree) -> PyTree:
            if not is_tracing():
                return fn(*arguments)
            arrays, static = eqx.partition(arguments, eqx.is_inexact_array)
            still = eqx.combine(jax.lax.stop_gradient(arrays), static)
            return without_derivative(reason, fn(*still), arrays)

        return run

    return decorate


def detached(fn: Callable, *arguments: PyTree) -> tuple[PyTree, list[Array]]:
    """Call `fn` without derivatives, and under `vmap` on one element at a time.

    A plain `vmap` would run both sides of every `cond`, iterate every loop until its
    slowest element is done, and multiply the memory by the size of the batch. Also returns
    the traced values that `fn` closed over, whose derivatives are lost too.
    """
    if not is_tracing():
        return fn(*arguments), []
    leaves, structure = jax.tree.flatten(arguments)
    arrays, static = eqx.partition(leaves, eqx.is_array)
    static_result = []

    @jax.jit  # So that it is one equation to evaluate below.
    def run(arrays: PyTree) -> PyTree:
        arguments = structure.unflatten(eqx.combine(arrays, static))
        result, rest = eqx.partition(fn(*arguments), eqx.is_array)
        static_result.append(rest)
        return result

    closed, shapes = jax.make_jaxpr(run, return_shape=True)(arrays)
    jaxpr = closed.jaxpr
    traced, known = eqx.partition(list(closed.consts), lambda x: isinstance(x, Tracer))

    @jax.custom_batching.sequential_vmap
    def in_turn(traced: list, arrays: list) -> list:
        return eval_jaxpr(jaxpr, eqx.combine(traced, known), *arrays)

    results = in_turn(*jax.lax.stop_gradient((traced, jax.tree.leaves(arrays))))
    results = jax.tree.structure(shapes).unflatten(results)
    return eqx.combine(results, static_result[0]), jax.tree.leaves(traced)
