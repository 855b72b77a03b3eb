"""The likelihood as the density of the noise at its root, over the Jacobian's determinant.

Noise that is not solved for is drawn and averaged over, which gives an unbiased estimate.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from ..._backend.compiling import compiled, decided
from ..._backend.control import repeat
from ..._backend.keys import as_our_key, wrap_key
from ..._backend.modules import with_fields
from ..._numerics.linalg import SMALL
from ..._numerics.selecting import where
from ..._numerics.statistics import log_total
from ..._problem.problem import Problem
from ..._problem.stages import Report
from ..._samplers.target import Estimate
from ..._status import Doubt, Failure, Likelihood, code_if, first_failure
from ..._types import Count, Flag, KeyData, Latents, Position, Positions
from ..base import LogLikelihood, Review, Traits
from .audit import SOME, Audit, audit, findings, is_unusual, tally
from .equations import Equations
from .shortcuts import Anchor, Decoded, Roots
from .solver import DENSE_OUTPUTS, Solver

_FIRST_DRAWS = 16  # Enough to explore with.
_SOLVES = 2**14  # The default bound on draws × observations × outputs at one position.
_OPTIMA = 64  # As many as a review gets, so that one compiled audit serves both.
_ANCHOR_ELEMENTS = 2**22  # The most that an anchor's derivative may have.
# Variances of the log likelihood: none at all, the aim, and too much to sample with.
_NO_VARIANCE, _AIMED_VARIANCE, _TOO_NOISY = 1e-4, 0.3, 2.0
_WILDEST = 10  # A gap between two estimates counts for no more than this.

# With the sizes of each observation's likeliest noise.
_Averaged = tuple[Estimate, Float[Array, "*runs 2 observations"]]


class _Tuning(eqx.Module):
    """The solvers, their shortcuts, and the draws of the average.

    Attributes:
        code_solver: For the codes, if the simulator ends in a fixed map.
        decoded: The codes, if they may stand in for the data.
        decodes: Whether they do, where a trace cannot know that beforehand.
        affordable: Draws, at most `max_draws`.
        fresh: Otherwise all positions share one key, which smooths but biases.
    """

    solver: Solver
    code_solver: Solver | None
    anchor: Anchor | None
    draws: Count
    affordable: Count
    fresh: Flag
    key_data: KeyData
    normalised: Flag
    max_draws: int = eqx.field(static=True)
    decoded: Decoded | None = None
    decodes: Flag | None = None
    differentiable: bool = eqx.field(static=True, default=False)

    @property
    def solvers(self) -> list[Solver]:
        """Those that may be used."""
        if self.decoded is None or self.code_solver is None:
            return [self.solver]
        return [self.code_solver] + [self.solver] * (self.decodes is not None)

    @property
    def random(self) -> bool:
        return any(solver.random for solver in self.solvers)


@compiled(hot=False, precise=True)
def _shortcuts(
    problem: Problem, anchored: bool, positions: Positions, roots: Roots
) -> tuple[Anchor | None, tuple[Decoded, Flag] | None]:
    equations = Equations.of(problem)
    anchor = Anchor.of(equations, positions, roots) if anchored else None
    return anchor, None if roots.codes is None else Decoded.of(equations, roots)


@compiled(hot=False)
def _spread_out(starts: Positions) -> Float[Array, "optima params"]:
    return starts[jnp.arange(_OPTIMA) * len(starts) // _OPTIMA]


class InversionLikelihood(LogLikelihood):
    """N(u) / |det ∂g/∂u| at the noise u that solves g(θ, u) = y."""

    problem: Problem
    tuning: _Tuning

    @classmethod
    def of(
        cls, problem: Problem, max_steps: int, max_draws: int | None, key: PRNGKeyArray
    ) -> "InversionLikelihood":
        equations, key = Equations.of(problem), as_our_key(key)
        solver, code_solver = Solver.of(equations, max_steps, key), None
        all_count = solver.columns == equations.num_outputs
        if solver.may_be_dense and all_count and (factors := equations.factored()):
            of_codes = equations.of_codes(factors[0], equations.problem.observed)
            code_solver = Solver.of(of_codes, max_steps, key)
        complete = code_solver is not None and problem.available is None
        iterates = not (code_solver if complete and code_solver else solver).affine
        elements = problem.num_observations * equations.size * problem.model.dim
        anchored = iterates and solver.may_be_dense and elements <= _ANCHOR_ELEMENTS

        budget = _SOLVES // (problem.num_observations * solver.columns)
        most = max_draws or max(budget, _FIRST_DRAWS)
        affordable = jnp.array(most)
        coupled = not solver.elementwise and solver.columns > SMALL
        if coupled and not (max_draws or solver.affine):
            # Each Newton step of each draw then takes one pass for every output.
            dense = max(budget // solver.columns, _FIRST_DRAWS)
            affordable = where(solver.separable, most, dense)
        tuning = _Tuning(
            solver=solver,
            code_solver=code_solver,
            anchor=Anchor.blank(equations) if anchored else None,
            draws=jnp.ones((), jnp.int32),
            affordable=affordable,
            fresh=jnp.array(True),
            key_data=jr.key_data(key),
            normalised=jnp.asarray(equations.covers_mask),
            max_draws=most,
        )
        return cls(problem, tuning)

    def _audit(self, positions: Positions, key: PRNGKeyArray) -> Audit:
        tuning, coded = self.tuning, self.tuning.code_solver is not None
        return audit(self.problem, tuning.solver, tuning.anchor, coded, positions, key)

    def with_shortcuts(self, starts: Positions, key: PRNGKeyArray) -> LogLikelihood:
        """The same likelihood, made quicker by the data's roots at these optima."""
        anchored = self.tuning.anchor is not None
        if not anchored and self.tuning.code_solver is None:
            return self
        positions = _spread_out(starts)
        roots = self._audit(positions, key).roots
        assert roots is not None
        anchor, found = _shortcuts(self.problem, anchored, positions, roots)
        likely = self.problem.available is None
        if found is None or (sound := decided(found[1], likely)) is False:
            return self.with_tuning(anchor=anchor)
        decodes = None if sound is True else sound
        return self.with_tuning(anchor=anchor, decoded=found[0], decodes=decodes)

    @property
    def traits(self) -> Traits:
        solvers = self.tuning.solvers
        return Traits(
            footprint=max(solver.footprint for solver in solvers),
            normalised=self.tuning.normalised,
            has_gradient=all(solver.reversible for solver in solvers),
            retunes=True,
            can_reweight=self.tuning.random,
            ignores_key=not any(solver.uses_key for solver in solvers),
        )

    def differentiable(self) -> LogLikelihood:
        return self.with_tuning(differentiable=True)

    def _average(
        self,
        solver: Solver,
        equations: Equations,
        position: Position,
        key: PRNGKeyArray,
    ) -> _Averaged:
        tuning, count = self.tuning, self.problem.num_observations
        solve = solver.at(equations, position, tuning.differentiable)
        starts = None if tuning.anchor is None else tuning.anchor.starts(position)

        def add(draw: Count, totals: tuple) -> tuple:
            found, solvable = solve(jr.fold_in(key, draw), starts)
            cost, sizes = tally(found, solvable)
            log_sums = log_total(jnp.stack([totals[0], found.log_density]), axis=0)
            return log_sums, totals[1] + cost, jnp.minimum(totals[2], sizes)

        if not solver.random:
            found, solvable = solve(key, starts)
            cost, sizes = tally(found, solvable)
            return Estimate(found.log_density.sum(), *cost), sizes
        blank = jnp.full(count, -jnp.inf), jnp.zeros(3), jnp.full((2, count), jnp.inf)
        bound = tuning.max_draws if tuning.differentiable else None
        log_sums, cost, sizes = repeat(tuning.draws, bound, add, blank)
        return Estimate((log_sums - jnp.log(tuning.draws)).sum(), *cost), sizes

    def _estimate(self, position: Position, key: PRNGKeyArray) -> _Averaged:
        tuning, equations = self.tuning, Equations.of(self.problem)

        def of_data() -> _Averaged:
            return self._average(tuning.solver, equations, position, key)

        if tuning.decoded is None:
            return of_data()
        remainder, log_det = tuning.decoded.remainder(equations)

        def of_codes() -> _Averaged:
            assert tuning.code_solver is not None
            found, sizes = self._average(tuning.code_solver, remainder, position, key)
            return replace(found, log_likelihood=found.log_likelihood - log_det), sizes

        if tuning.decodes is None:
            return of_codes()
        return jax.lax.cond(tuning.decodes, of_codes, of_data)

    def __call__(
        self, position: Position, key: PRNGKeyArray, latents: Latents | None = None
    ) -> Estimate:
        key = wrap_key(where(self.tuning.fresh, jr.key_data(key), self.tuning.key_data))
        return self._estimate(position, key)[0]

    @compiled(precise=True)
    def _twice(self, positions: Positions, key: PRNGKeyArray) -> _Averaged:
        """Two estimates at each position, whose difference shows their noise."""
        keys = jr.split(as_our_key(key), 2 * len(positions))
        items = jnp.tile(positions, (2, 1)), keys
        return self.problem.model.execution.map(
            lambda item, likelihood: likelihood._estimate(*item),
            *(items, self),
            footprint=self.traits.footprint,
        )

    def _retune(self, estimates: Estimate, round: Count) -> tuple[_Tuning, Flag]:
        """Explore with a few shared draws, then sample with enough fresh ones."""
        tuning, (first, second) = self.tuning, estimates.log_likelihood.reshape(2, -1)
        gaps = where(first == second, 0, jnp.fmin(jnp.abs(first - second), _WILDEST))
        variance = (gaps**2).mean() / 2
        needed = jnp.ceil(tuning.draws * variance / _AIMED_VARIANCE)
        draws = where(round == 0, jnp.minimum(needed, _FIRST_DRAWS), needed)
        # Two at least, which also tells a sampler that holds its key that this is random.
        draws = jnp.clip(draws, 2, tuning.affordable).astype(jnp.int32)
        draws = where(variance > _NO_VARIANCE, draws, 1)
        limit = where(round == 0, _AIMED_VARIANCE, _TOO_NOISY)
        fresh = variance * tuning.draws / draws <= limit
        unsettled = (variance > _TOO_NOISY) & tuning.fresh
        again = unsettled | (~tuning.fresh & (fresh | (draws > tuning.draws)))
        return replace(tuning, draws=draws, fresh=fresh), again

    def _verdict(self, found: Audit, sizes: Array, cost: Array, late: Flag) -> Report:
        tuning, equations = self.tuning, Equations.of(self.problem)
        several, failed, incomplete = findings(found, late)
        if tuning.decoded is not None and found.roots is not None:
            other = found.roots.differ_from(tuning.decoded.codes).mean() > SOME
            several |= late & other & (tuning.decodes is None or tuning.decodes)
        too_many = ~tuning.solver.separable & (tuning.solver.columns > DENSE_OUTPUTS)
        failure = first_failure(
            (equations.problem.mask.sum() > equations.size, Failure.TOO_LITTLE_NOISE),
            (too_many, Failure.TOO_MANY_OUTPUTS),
            (several, Failure.SEVERAL_NOISE_ROOTS),
            (failed, Failure.INVERSION_FAILED),
        )
        return Report(
            failure=failure,
            doubts=code_if(is_unusual(sizes, equations.problem), Doubt.MISSPECIFIED)
            | code_if(~tuning.fresh, Doubt.NOISY_LIKELIHOOD)
            | code_if(incomplete, Doubt.SOME_INVERSIONS_FAILED),
            exact=tuning.fresh & ~incomplete,
            likelihood=Likelihood.NOISE_INVERSION,
            evaluations=cost[0],
            inversions=cost[1],
            inversions_converged=cost[2],
            simulations=tuning.draws,
        )

    @compiled(hot=False, precise=True)
    def _review(self, found: Audit, repeated: _Averaged | None, round: Count) -> Review:
        tuning, again = self.tuning, round == 0
        sizes, cost = found.sizes, found.cost.sum(axis=0)
        if repeated is not None:
            estimates, sizes = repeated
            tuning, unsettled = self._retune(estimates, round)
            spent = estimates.evaluations, estimates.inversions, estimates.converged
            again, cost = again | unsettled, cost + jnp.stack(spent).sum(axis=1)
        if (anchor := tuning.anchor) is not None:
            misled = found.misled.mean() > SOME * self.problem.num_observations
            anchor = with_fields(anchor, trusted=anchor.trusted & ~misled)
            tuning, again = replace(tuning, anchor=anchor), again | misled
        return Review(tuning, again, self._verdict(found, sizes, cost, round > 0))

    def review(self, positions: Positions, round: Count, key: PRNGKeyArray) -> Review:
        repeated = self._twice(positions, key) if self.tuning.random else None
        return self._review(self._audit(positions, key), repeated, round)
