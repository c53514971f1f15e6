"""Games in which each player picks a point of a box."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gamejax.continuous.conditions import FirstOrderConditions
from gamejax.continuous.default_solver import Recovering
from gamejax.continuous.deviations import best_deviations
from gamejax.core.equilibria import Equilibria
from gamejax.core.function import as_function
from gamejax.core.game import Game, Regret, Solver
from gamejax.core.inputs import (
    as_count,
    as_float_array,
    as_floats,
    as_params,
    concrete,
    float_dtype,
    needs_jax,
)

Actions = Float[Array, "players *dimensions"]

_MOST_UNKNOWNS = 20_000
_DEFAULT_SOLVER = Recovering()


class ContinuousGame(Game):
    """A game of complete information with continuous actions.

    A Nash equilibrium is a profile `x` within the bounds at which each `x[i]` maximises
    `payoff(x, params)[i]`, the other rows staying fixed.

    Args:
        payoff: A JAX function `payoff(actions, params)` that returns one payoff for each player.
            Actions have shape `(players,)` or `(players, dimensions)`, as the bounds do.
        params: Any pytree. New values of it never recompile.
        lower: The lowest actions, which may be `-inf`.
        upper: The highest actions, which may be `inf`. The two bounds are broadcast together, so
            one of them must have the shape of the actions.
        constraints: A function `constraints(actions, params)` whose entries must all be at most
            zero. They are shared by the players, and `solve` finds the variational equilibrium,
            in which all face the same `details["multipliers"]`.
        search_points: The number of grid points in each search for a profitable deviation. Raise
            it if payoffs have peaks narrower than the range of actions over this number.
    """

    payoff: Callable[..., Any]
    params: Any
    lower: Actions
    upper: Actions
    constraints: Callable[..., Any] | None
    search_points: int = eqx.field(static=True)

    def __init__(
        self,
        payoff: Callable[..., Any],
        params: Any = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        constraints: Callable[..., Any] | None = None,
        search_points: int = 64,
    ) -> None:
        dtype = float_dtype(params, lower, upper)
        self.payoff = as_function(payoff, "payoff")
        self.params = as_params(params, dtype)
        self.lower, self.upper = _as_bounds(lower, upper, dtype)
        self.constraints = None if constraints is None else as_function(constraints, "constraints")
        self.search_points = as_count(search_points, "search_points", 4)

    @property
    def n_players(self) -> int:
        """The number of players."""
        return len(self.lower)

    def expected_payoffs(self, profile: Actions) -> Float[Array, " players"]:
        """Each player's payoff at the actions `profile`."""
        payoffs = _evaluate(self.payoff, "payoff", profile, self.params)
        if payoffs.shape != (self.n_players,):
            raise ValueError(
                f"payoff must return one value for each player, shape ({self.n_players},), but for actions "
                f"of shape {profile.shape} it returned shape {payoffs.shape}. The first axis of lower and "
                "upper counts the players."
            )
        return payoffs

    def constraint_values(self, profile: Actions) -> Float[Array, " constraints"]:
        """The shared constraints at `profile` as a vector, feasible where at most zero."""
        if self.constraints is None:
            return jnp.zeros(0, profile.dtype)
        return _evaluate(self.constraints, "constraints", profile, self.params).ravel()

    def conditions(self) -> FirstOrderConditions:
        return FirstOrderConditions(self)

    def search_deviations(self, profile: Actions) -> Regret:
        return best_deviations(self, profile).regret

    def default_solver(self) -> Solver:
        return _DEFAULT_SOLVER

    def as_profile(self, profile: Any, name: str = "profile") -> Actions:
        actions = as_float_array(profile, name, self.lower.dtype)
        if actions.shape not in ((), self.lower.shape):
            raise ValueError(
                f"{name} must be one number or have the shape of the bounds, {self.lower.shape}, "
                f"but its shape is {actions.shape}."
            )
        return actions if actions.shape else jnp.broadcast_to(actions, self.lower.shape)

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf))

    def batch_chunk(self) -> int:
        return max(10_000 // self.lower.size**2, 1)

    def enumerate_equilibria(self, key: Array | None, **options: Any) -> Equilibria:
        from gamejax.continuous.equilibria import search_equilibria

        return search_equilibria(self, key, **options)


def _evaluate(function: Callable[..., Any], name: str, actions: Actions, params: Any) -> Array:
    try:
        with needs_jax(name):
            values = function(actions, params)
    except TypeError as error:
        if error.__traceback__ is not None and "positional argument" in str(error):
            error.add_note(f"gamejax calls {name}(actions, params), with params=None if the game has none.")
        raise
    return as_float_array(values, f"The result of {name}", actions.dtype)


def _as_bounds(lower: Any, upper: Any, dtype: Any) -> tuple[Array, Array]:
    low, high = as_floats(lower, "lower", dtype), as_floats(upper, "upper", dtype)
    try:
        shape = np.broadcast_shapes(low.shape, high.shape)
    except ValueError:
        raise ValueError(
            f"lower and upper must broadcast to one shape, but their shapes are {low.shape} and {high.shape}."
        ) from None
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(
            "lower or upper must have the shape of the actions, (players,) or (players, dimensions), but "
            f"together they have shape {shape}. For three players write, for example, lower=jnp.zeros(3)."
        )
    if np.prod(shape) > _MOST_UNKNOWNS:
        raise ValueError(
            f"lower and upper describe {np.prod(shape):,} actions in all, and the limit is "
            f"{_MOST_UNKNOWNS:,}, since Newton's method holds a dense Jacobian. Group alike players."
        )
    known_low, known_high = concrete(low), concrete(high)
    if known_low is not None and known_high is not None:
        bad = ~((known_low <= known_high) & (known_low < np.inf) & (known_high > -np.inf))
        if bad.any():
            index = tuple(np.argwhere(bad)[0].tolist())
            raise ValueError(
                f"lower must not exceed upper, and a finite action must lie between them, but at index "
                f"{list(index)} lower is {np.broadcast_to(known_low, shape)[index]} and upper is "
                f"{np.broadcast_to(known_high, shape)[index]}."
            )
    return _filled(low, known_low, shape), _filled(high, known_high, shape)


def _filled(bound: Any, known: np.ndarray | None, shape: tuple[int, ...]) -> Array:
    if bound.shape != shape:
        bound = jnp.broadcast_to(bound, shape) if known is None else np.broadcast_to(known, shape)
    return as_float_array(bound, "bounds", bound.dtype)
