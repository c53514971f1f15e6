"""Best responses and ex-ante results of an auction as it is played, with no smoothing."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from gamejax.auctions.checks import representatives
from gamejax.auctions.interim import Interim
from gamejax.auctions.mechanism.cutoffs.play import RankedPlay
from gamejax.auctions.mechanism.expectation import Position, Results
from gamejax.auctions.mechanism.law import TypeLaw
from gamejax.auctions.mechanism.line import split_rule
from gamejax.auctions.mechanism.strategies import CubicBids, TabulatedBids, ThresholdBids, stacked
from gamejax.numerics.control import frozen, map_in_chunks
from gamejax.numerics.precision import epsilon
from gamejax.numerics.quadrature import gauss_legendre

if TYPE_CHECKING:
    from gamejax.auctions.mechanism.game import Auction

Stack = CubicBids | TabulatedBids | RankedPlay

_TABLE = 8193
_RUNGS = np.array([3e-4, 3e-3, 0.02, 0.1])
# For one rival, and for more.
_TYPES = (48, 20)
_GRID = (48, 12)
_ROUNDS = 3


def examined(game: "Auction", profile: Any) -> tuple[Array, np.ndarray]:
    """One bidder of each kind, and for every bidder the index of the one that stands for it."""
    bidders, standing_for = representatives(game.groups, profile)
    return jnp.asarray(bidders), np.array(standing_for)


def tabulated(game: "Auction", law: TypeLaw, profile: Any) -> TabulatedBids:
    """Any profile as tables."""
    positions = jnp.linspace(0, 1, _TABLE, dtype=law.size().dtype)
    rows = [strategy(law.axis_of(i).types(positions)) for i, strategy in enumerate(profile)]
    table = jnp.stack([jnp.broadcast_to(row, positions.shape).astype(positions.dtype) for row in rows])
    return TabulatedBids(table, game.rules.lower, game.rules.least)


def best_responses(game: "Auction", law: TypeLaw, profile: Any) -> Interim:
    """Search a grid of all bids and a ladder around the present one, then close in on the best."""
    rivals = _ranked(game, law, profile) or tabulated(game, law, profile)
    rules, size = game.rules, law.size()
    bidders, standing_for = examined(game, profile)
    dtype, many = size.dtype, int(_costly(game, rivals))
    positions, weights = (jnp.asarray(x, dtype) for x in gauss_legendre(_TYPES[many] // 4, 4))
    # Outbidding every rival, or several together, may take more than any bid that is made.
    top = jnp.maximum(rivals.top, rules.least)
    grid = rules.least + (top - rules.least) * jnp.linspace(0, 1.02, _GRID[many], dtype=dtype)
    beyond = jnp.stack([rules.lower, top + 1e-5 * size, top + size, game.n_bidders * (jnp.abs(top) + size)])
    ladder = size * jnp.asarray(np.concatenate([[0], -_RUNGS, _RUNGS]), dtype)

    def search(pair: tuple[Array, Array]) -> tuple[Array, ...]:
        bidder, position = pair
        everywhere = jnp.full(game.n_bidders, position)
        present = rivals.at(everywhere)[0][bidder]

        def payoff(bid: Array) -> tuple[Array, Array]:
            results = _results(game, law, rivals, (bidder, position), bid, rules.counts(bid), searching=True)
            return results.payoff / jnp.where(results.mass > 0, results.mass, 1), results.mass

        first = jnp.concatenate([jnp.maximum(present + ladder, rules.lower).at[0].set(present), grid, beyond])

        def try_next(state: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], Array]:
            bids, values = state
            bid = jnp.where(turn < len(first), bids[turn], _next_bid(bids, values))
            value, mass = payoff(bid)
            return (bids.at[turn].set(bid), values.at[turn].set(value)), mass

        bids = jnp.concatenate([first, jnp.full(_ROUNDS, present)])
        (bids, values), masses = lax.scan(
            try_next, (bids, jnp.full_like(bids, -jnp.inf)), jnp.arange(len(bids))
        )
        gain = jnp.where(present < rules.lower, jnp.inf, values.max() - values[0])
        response = jnp.where(gain > 8 * epsilon(dtype) * size, bids[values.argmax()], present)
        down, up = 2, 2 + len(_RUNGS)
        slope = (values[up] - values[down]) / (bids[up] - bids[down])
        # Near the least bid only a rise is open, and nothing below a reserve is marginal.
        rise = jnp.maximum((values[up] - values[0]) / (bids[up] - present), 0)
        slope = jnp.where(bids[down] > rules.least, slope, rise)
        mass = masses[0] * law.own_density(everywhere)[bidder]
        return law.axis.types(everywhere)[bidder], mass, present, values[0], response, gain, slope

    pairs = jnp.repeat(bidders, len(positions)), jnp.tile(positions, len(bidders))
    found = map_in_chunks(search, pairs, 64)
    types, masses, *others = (x.reshape(len(bidders), -1)[standing_for] for x in found)
    return Interim(types, masses * weights / (masses @ weights)[:, None], *others)


def _next_bid(bids: Array, values: Array) -> Array:
    """The top of the parabola through the best bid tried and its two neighbours."""
    best, tried = values.argmax(), jnp.isfinite(values)
    offsets, drops = bids - bids[best], values[best] - values
    left = jnp.where(tried & (offsets < 0), offsets, -jnp.inf).argmax()
    right = jnp.where(tried & (offsets > 0), offsets, jnp.inf).argmin()
    a, b, at_a, at_b = offsets[left], offsets[right], drops[left], drops[right]
    step = (at_a * b**2 - at_b * a**2) / (2 * (at_a * b - at_b * a))
    return bids[best] + jnp.where((a < 0) & (b > 0) & (step > a) & (step < b), step, 0)


def as_stack(game: "Auction", law: TypeLaw, profile: Any) -> Stack:
    """A profile in the form that keeps the most: solved strategies stay exact and differentiable."""
    if ranked := _ranked(game, law, profile):
        return ranked
    exact = all(isinstance(s, ThresholdBids) for s in profile)
    if not exact or len({s.coefficients.shape for s in profile}) > 1:
        return tabulated(game, law, profile)
    return CubicBids(stacked(profile))


def _ranked(game: "Auction", law: TypeLaw, profile: Any) -> RankedPlay | None:
    return RankedPlay.of(game, law, profile, representatives(game.groups, profile)[1])


def _costly(game: "Auction", stack: Stack) -> bool:
    """Whether an expectation takes so long that fewer types and bids are tried."""
    return stack.size > 2000 if isinstance(stack, RankedPlay) else game.n_bidders > 2


def _results(
    game: "Auction",
    law: TypeLaw,
    stack: Stack,
    who: tuple[Array, Array],
    bid: Array,
    counts: Array,
    searching: bool,
) -> Results:
    """The results of one bid, for `who`: a bidder and its position."""
    if isinstance(stack, RankedPlay):
        return stack.results(game.rules, *who, bid, counts)
    view = Position(game.rules, law, stack, *who, counts, frozen(law.size()))
    return view.results(bid, game.rays * 3 // 4 if searching else 4 * game.rays, coarse=searching)


def ex_ante(game: "Auction", law: TypeLaw, stack: Stack, bidders: Array) -> Results:
    """The expected results of each of `bidders`, before types are drawn."""
    dtype = law.size().dtype
    panels = 4 if _costly(game, stack) else 24 if isinstance(stack, RankedPlay) else 12

    def at_type(pair: tuple[Array, Array]) -> Results:
        bidder, position = pair
        everywhere = jnp.full(game.n_bidders, position)
        bid, takes_part = (x[bidder] for x in stack.at(everywhere))
        results = _results(game, law, stack, pair, bid, takes_part, searching=False)
        return jax.tree.map(lambda x: x * law.own_density(everywhere)[bidder], results)

    def rule(bidder: Array) -> tuple[Array, Array]:
        edges, nodes, weights = split_rule(stack.threshold[bidder, None], panels, 6)
        # An empty first panel would put its nodes where a density may be infinite.
        nodes = jnp.maximum(nodes, epsilon(dtype))
        return nodes, law.calibrated(bidder, edges, nodes, weights)

    positions, weights = jax.vmap(rule)(bidders)
    pairs = jnp.repeat(bidders, positions.shape[1]), positions.ravel()
    found = map_in_chunks(
        jax.checkpoint(at_type), pairs, 80 if game.n_bidders <= 3 or not _costly(game, stack) else 4
    )
    totals = Results(*((x.reshape(weights.shape) * weights).sum(axis=1) for x in found))
    return Results(*(x / totals.mass for x in totals))
