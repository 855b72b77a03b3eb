"""How work is laid out: in chunks, across devices, and under JAX's transformations."""

import math
import sys
import time
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, PyTree

# Elements in the largest array of a chunk: 8 MB, so that a chunk stays in cache.
_CHUNK_ELEMENTS = 2**21


def repeat(count: Array, most: int | None, body: Callable, state: PyTree) -> PyTree:
    """`fori_loop`. Given `most`, a static bound on `count`, it has a reverse mode."""
    if most is None:
        return jax.lax.fori_loop(0, count, body, state)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def step(state: PyTree, index: Array) -> tuple[PyTree, None]:
        return jax.lax.cond(index < count, body, lambda _, s: s, index, state), None

    return jax.lax.scan(step, state, jnp.arange(most))[0]


def when(condition: Array, fn: Callable[[], PyTree]) -> PyTree:
    """The result of `fn` if `condition` holds, and zeros at no cost otherwise."""
    static = []

    @jax.jit  # So that `eval_shape` and `cond` share one trace.
    def run() -> PyTree:
        arrays, rest = eqx.partition(fn(), eqx.is_array)
        static.append(rest)
        return arrays

    shapes = run.eval_shape()
    arrays = jax.lax.cond(condition, run, lambda: jax.tree.map(jnp.zeros_like, shapes))
    return eqx.combine(arrays, static[0])


def is_tracing() -> bool:
    """Whether this call is inside `jit`, `vmap`, `grad` or another transformation."""
    state = get_opaque_trace_state()
    with eval_context():
        return state != get_opaque_trace_state()


def detached(fn: Callable, *arguments: PyTree) -> PyTree:
    """Call `fn` without derivatives, and under `vmap` on one element at a time.

    A plain `vmap` would run both sides of every `cond`, iterate every loop until its
    slowest element is done, and multiply the memory by the size of the batch.
    """
    if not is_tracing():
        return fn(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    arrays, static = eqx.partition(leaves, eqx.is_array)
    static_result = []

    @jax.custom_batching.sequential_vmap
    @jax.jit  # So that the rule for `vmap` does not trace `fn` a second time.
    def run(arrays: PyTree) -> PyTree:
        arguments = structure.unflatten(eqx.combine(arrays, static))
        result, rest = eqx.partition(fn(*arguments), eqx.is_array)
        static_result.append(rest)
        return result

    # The rule sets the mesh, if only to an empty one, and the mesh is in `jit`'s cache key.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        return eqx.combine(run(jax.lax.stop_gradient(arrays)), static_result[0])


def show_progress(message: str, *values: ArrayLike) -> None:
    text = message.format(*(float(np.asarray(value)) for value in values))
    print(f"r2omc {time.strftime('%H:%M:%S')}  {text}", file=sys.stderr, flush=True)


class Execution(eqx.Module):
    """The settings that decide where and in what pieces work is done."""

    chunk_size: int | None = eqx.field(static=True, default=None)
    mesh: Mesh | None = eqx.field(static=True, default=None)
    progress: bool = eqx.field(static=True, default=False)
    max_simulations: int | None = eqx.field(static=True, default=None)
    quiet: bool = eqx.field(static=True, default=False)

    def report(self, message: str, *values: ArrayLike) -> None:
        """Print a line of progress from compiled code, if progress is on."""
        if self.progress:
            jax.debug.callback(lambda *now: show_progress(message, *now), *values)

    def announce(self, stage: str) -> None:
        """Called while a stage is traced, which is just before it is compiled."""
        if self.progress:
            show_progress(f"compiling {stage}")

    def map(
        self,
        fn: Callable,
        items: PyTree,
        *shared: PyTree,
        footprint: int,
        each: int = 1,
        most: int | None = None,
        active: Bool[Array, " items"] | None = None,
    ) -> PyTree:
        """`fn(item, *shared)` for every item, one chunk at a time on each device.

        `fn` takes its arrays as arguments, because `shard_map` mistypes a closure.
        An item holds `each` seeds or particles, and each of them needs `footprint`
        elements. `most` caps the default chunk size.
        A chunk with no `active` item is skipped and gives zeros.
        """
        count = len(jax.tree.leaves(items)[0])
        devices = 1 if self.mesh is None else self.mesh.size
        share = math.ceil(count / devices)
        default = min(_CHUNK_ELEMENTS // footprint, most or share * each)
        chunks = math.ceil(share / max((self.chunk_size or default) // each, 1))
        size = math.ceil(share / chunks)

        def one_device(share: PyTree, shared: tuple) -> PyTree:
            def one_chunk(chunk: PyTree) -> PyTree:
                items, active = chunk
                run = jax.vmap(lambda item: fn(item, *shared))
                if active is None:
                    return run(items)
                return when(active.any(), lambda: run(items))

            if chunks == 1:
                return one_chunk(share)
            split = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), share)
            results = jax.lax.map(one_chunk, split)
            return jax.tree.map(
                lambda x: x.reshape(chunks * size, *x.shape[2:]), results
            )

        # Padding, unlike a remainder, does not compile `fn` a second time.
        padded, total = (items, active), devices * chunks * size
        if total > count:
            padded = jax.tree.map(
                lambda x: x[jnp.minimum(jnp.arange(total), count - 1)], padded
            )
        results = self._on_each_device(one_device, padded, shared)
        return jax.tree.map(lambda x: x[:count], results) if total > count else results

    def _sharding(self, split: bool) -> NamedSharding:
        assert self.mesh is not None
        mesh = Mesh(self.mesh.devices.ravel(), ("r2omc",), axis_types=(AxisType.Auto,))
        return NamedSharding(mesh, PartitionSpec("r2omc" if split else None))

    def _on_each_device(self, fn: Callable, items: PyTree, shared: tuple) -> PyTree:
        if self.mesh is None:
            return fn(items, shared)
        arrays, static = eqx.partition(shared, eqx.is_array)
        sharding = self._sharding(split=True)
        mesh, spec = sharding.mesh, sharding.spec
        return jax.shard_map(
            lambda items, arrays: fn(items, eqx.combine(arrays, static)),
            mesh=mesh,
            in_specs=(spec, PartitionSpec()),
            out_specs=spec,
            check_vma=False,
        )(items, arrays)

    def distribute(self, tree: PyTree) -> PyTree:
        """Split the leading axis of every leaf across the devices."""
        if self.mesh is None or len(jax.tree.leaves(tree)[0]) % self.mesh.size:
            return tree
        return jax.lax.with_sharding_constraint(tree, self._sharding(split=True))


def gather(tree: PyTree) -> PyTree:
    """NumPy copies of arrays. Across hosts, every process must make this call."""

    def whole(array: ArrayLike) -> np.ndarray:
        if isinstance(array, jax.Array) and not array.is_fully_addressable:
            from jax.experimental import multihost_utils

            array = multihost_utils.process_allgather(array, tiled=True)
        return np.asarray(array)

    return jax.tree.map(whole, tree)
