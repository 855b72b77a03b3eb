"""A derived likelihood is checked against its simulator: on each call, and in composition."""

import compositions
import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import Phase, given, settings

import r2omc
from r2omc._logprob.inverse import scoring
from r2omc._logprob.rules import censoring

PRIOR, FEW = distrax.Uniform(0.1, 3.0), r2omc.TemperedProposal(256)
VALUES = np.array([0.5, 1.9, 0.5, 1.2, 2.8, 0.5, 0.9, 1.6])


@settings(phases=[Phase.generate])  # Each example compiles.
@given(compositions.programs())
def test_a_random_simulator_has_the_density_of_its_own_draws(source):
    assert compositions.judge(source) in ("right", "declined")


def drop_the_jacobian(monkeypatch):
    right = scoring._at_point

    def wrong(node, event, params):
        return right(node, event.but(log_slope=0.0), params)

    monkeypatch.setattr(scoring, "_at_point", wrong)


def lose_part_of_the_tail(monkeypatch):
    right = censoring._clipped

    def wrong(event, least, most):
        found = right(event, least, most)
        return found.but(low=jnp.maximum(found.low, least - 0.5))

    monkeypatch.setattr(censoring, "_clipped", wrong)


def forget_the_limit(monkeypatch):
    monkeypatch.setattr(censoring, "_clipped", lambda event, least, most: event)


FAULTS = [drop_the_jacobian, lose_part_of_the_tail, forget_the_limit]


@pytest.mark.parametrize("fault", FAULTS)
def test_the_judge_of_compositions_finds_a_broken_rule(fault, monkeypatch):
    fault(monkeypatch)
    verdict = compositions.judge("jnp.maximum(a + b * jr.normal(k()), 0.5)")
    assert verdict not in ("right", "declined")


@pytest.mark.parametrize(("fault", "jit"), [(x, x is FAULTS[-1]) for x in FAULTS])
def test_a_call_finds_a_broken_rule(fault, jit, monkeypatch, tmp_path):
    centre = 1 + FAULTS.index(fault) / 8  # So that each is compiled anew.

    def simulate(theta, key):
        return jnp.maximum(centre + theta * jr.normal(key, (8,)), 0.5)

    fault(monkeypatch)
    pipeline = r2omc.R2OMC(simulate, PRIOR, proposal=FEW)
    line = f"test_own_draws.py:{simulate.__code__.co_firstlineno + 1}"
    with pytest.warns(r2omc.InferenceWarning) as caught:
        posterior = (eqx.filter_jit(pipeline) if jit else pipeline)(VALUES)
        posterior.mean()
    (message,) = {str(x.message) for x in caught if "own draws" in str(x.message)}
    assert line in message and "LearnedDensity" in message
    assert not posterior.diagnostics.exact
    posterior.save(tmp_path / "doubted.npz")
    assert message in r2omc.load(tmp_path / "doubted.npz").diagnostics.warnings


def test_a_sound_rule_raises_no_alarm_in_a_batch_of_calls():
    def simulate(theta, key):
        return jnp.maximum(0.9 + theta * jr.normal(key, (8,)), 0.5)

    pipeline, keys = r2omc.R2OMC(simulate, PRIOR, proposal=FEW), jr.split(jr.key(0), 12)
    data = jax.vmap(simulate)(jnp.linspace(0.2, 2.8, 12), keys)
    found = eqx.filter_jit(jax.vmap(lambda y, key: pipeline(y, key=key)))(data, keys)
    assert found.diagnostics.exact.all()


def test_values_that_round_to_a_constant_are_found():
    def simulate(theta, key):
        return jnp.tanh(5 + 3 * theta * jr.normal(key, (8,)))

    with pytest.warns(r2omc.InferenceWarning) as caught:
        posterior = r2omc.R2OMC(simulate, PRIOR, proposal=FEW)(np.tanh(6 - 3 * VALUES))
    assert any("jax_enable_x64" in str(each.message) for each in caught)
    assert not posterior.diagnostics.exact


def test_an_average_that_collapses_away_from_the_particles_is_not_exact(optimised):
    """Either weight fits, but with the larger one the hidden first shock explodes."""

    def simulate(theta, key):
        def step(before, shock):
            return shock, (shock + theta * before) / jnp.hypot(1, theta)

        start, shocks = jr.split(key)
        return jax.lax.scan(step, jr.laplace(start), jr.laplace(shocks, (40,)))[1]

    pipeline = r2omc.R2OMC(simulate, PRIOR, proposal=FEW)
    with pytest.warns(r2omc.InferenceWarning, match="collapses"):
        assert not pipeline(simulate(2.0, jr.key(1))).diagnostics.exact
