"""The pipeline inside jit, vmap, scan and grad."""

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend import source_info_util
from reference import OPEN_NOISE, UNIT_NORMAL, open_noise, shifted, shifted_by_noise
from scipy import stats

import r2omc
from r2omc._backend import compiling
from r2omc._jaxpr import partial_eval


@eqx.filter_jit
@eqx.debug.assert_max_traces(max_traces=1)
def batched(pipeline, data, keys):
    return jax.vmap(lambda y, key: pipeline(y, key=key))(data, keys)


@given(st.floats(-2, 2), st.integers(0, 99))
def test_jit_and_vmap_agree_with_a_plain_call_and_keep_failures_apart(y, seed):
    keys = jr.split(jr.key(seed), 3)
    batch, plain = (
        batched(OPEN_NOISE, jnp.array([y, jnp.nan, 6.0]), keys),
        OPEN_NOISE(y, key=keys[0]),
    )
    np.testing.assert_allclose(batch.particles[0], plain.particles, atol=1e-4)
    np.testing.assert_allclose(batch.log_weights[0], plain.log_weights, atol=1e-3)
    assert batch.ok.tolist() == [True, False, True]
    assert batch.diagnostics.refined.tolist() == [False, False, True]
    np.testing.assert_allclose(batch.mean(), [y / 2, np.nan, 3], atol=0.08)


def test_a_plain_call_holds_no_padding():
    refined = OPEN_NOISE(6.0)
    assert refined.diagnostics.refined
    assert len(refined.particles) == OPEN_NOISE.proposal.num_particles
    assert np.isfinite(refined.log_weights).all()


@pytest.mark.parametrize(("gains", "size"), [([1.0], 4096), ([1.0, 2.0], 2048)])
def test_a_first_pass_is_traced_only_if_it_may_answer(gains, size):
    def simulate(theta, key):
        noise = jr.normal(key, (len(gains) + 1,))
        return jnp.append(theta * np.array(gains) + noise[1:], noise[0])

    pipeline = r2omc.R2OMC(simulate, UNIT_NORMAL)
    shapes = eqx.filter_eval_shape(pipeline, jnp.ones(len(gains) + 1))
    assert shapes.particles.shape == (size,)


def test_built_from_tracers_inside_vmap_inside_scan():
    def means(weighter):
        def mean(gain, y):
            prior = distrax.MultivariateNormalDiag(jnp.zeros(1), gain[None])
            pipeline = open_noise(
                lambda t, u, k: gain * t + u, 1, prior, weighter=weighter
            )
            return pipeline(y).mean()[0]

        def step(_, y):
            return None, jax.vmap(mean, (0, None))(jnp.array([1.0, 2.0]), y)

        return jax.lax.scan(step, None, jnp.array([1.0, -2.0]))[1]

    expected = np.outer([1, -2], [1 / 2, 8 / 17])
    np.testing.assert_allclose(means(r2omc.OwnRegion()), expected, atol=0.06)
    # These data never reach the default's refinement, so it is traced and not compiled.
    assert eqx.filter_eval_shape(means, r2omc.AutoWeighter()).shape == (2, 2)


def test_strict_promotion_reaches_neither_the_stages_nor_the_gradients():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        pipeline = r2omc.R2OMC(shifted, UNIT_NORMAL, weighter=r2omc.OwnRegion())
        slope = jax.jit(jax.grad(lambda y: pipeline(y).mean()))(1.0)
    assert slope == pytest.approx(0.5, abs=0.06)


def test_progress_is_the_only_host_callback(capsys):
    assert "callback" not in str(jax.make_jaxpr(OPEN_NOISE)(1.0))
    open_noise(shifted_by_noise, (), progress=True)([1.0, 2.0])
    jax.effects_barrier()
    printed = capsys.readouterr().err
    assert printed.index("compiling the refinement") < printed.index("β = 1")


def test_caches_are_dropped_only_when_memory_maps_run_short(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(compiling.Path, "read_text", lambda _: "65530")
    for maps, expected in ((2_000, []), (50_000, [True])):
        monkeypatch.setattr(compiling.Path, "read_bytes", lambda _, n=maps: b"\n" * n)
        compiling.make_room()
        assert cleared == expected


def test_a_simulators_named_scopes_reach_the_program():
    def simulator(x):
        with jax.named_scope("outer"):
            return jax.jit(jax.named_call(lambda y: jnp.sin(y), name="inner"))(x)

    staged = partial_eval.stage(simulator, 1.0)
    (equation,) = jax.make_jaxpr(lambda x: staged(x))(1.0).eqns
    assert str(equation.source_info.name_stack) == "outer/inner"
    assert __file__ in source_info_util.summarize(equation.source_info)


def test_a_pipeline_and_its_likelihood_go_into_a_bare_jit():
    assert jax.jit(OPEN_NOISE).eval_shape(1.0).log_evidence.shape == ()
    log_likelihood = jax.jit(OPEN_NOISE.log_likelihood(1.0))
    assert log_likelihood(0.5) == pytest.approx(stats.norm.logpdf(0.5))
