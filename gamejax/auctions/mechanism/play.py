"""A profile as it is played, in the form over which expectations are taken best."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from gamejax.auctions.checks import representatives
from gamejax.auctions.mechanism.collocation import Collocation
from gamejax.auctions.mechanism.cutoffs.play import RankedPlay
from gamejax.auctions.mechanism.expectation import Position, Results
from gamejax.auctions.mechanism.law import TypeLaw
from gamejax.auctions.mechanism.rules import Rules
from gamejax.auctions.mechanism.strategies import CubicBids, TabulatedBids, ThresholdBids, stacked
from gamejax.numerics.control import frozen

if TYPE_CHECKING:
    from gamejax.auctions.mechanism.game import Auction

_TABLE = 8193


class GeneralPlay(eqx.Module):
    """Any strategies under any rules. Rivals' types are cut wherever the rules switch."""

    stack: CubicBids | TabulatedBids
    law: TypeLaw
    rays: int = eqx.field(static=True)

    def truthful(self, game: "Auction") -> "GeneralPlay":
        """All bidders bidding their types, with no reserve."""
        return GeneralPlay(Collocation(game, self.law).truthful_profile(), self.law, self.rays)

    @property
    def costly(self) -> bool:
        """Whether an expectation takes so long that fewer types and bids are tried."""
        return self.law.n_bidders > 2

    @property
    def panels(self) -> int:
        """How many panels the integral over a bidder's own type has."""
        return 4 if self.costly else 12

    @property
    def threshold(self) -> Float[Array, " bidders"]:
        """The position at which each bidder leaves the lowest bid."""
        return self.stack.threshold

    @property
    def top(self) -> Float[Array, ""]:
        """The highest bid that is made."""
        assert isinstance(self.stack, TabulatedBids)
        return self.stack.table.max()

    def at(self, positions: Array) -> tuple[Array, Array]:
        """Each bidder's bid, and whether that bid counts."""
        return self.stack.at(positions)

    def results(
        self, rules: Rules, bidder: Array, position: Array, bid: Array, counts: Array, searching: bool
    ) -> Results:
        """The results of one bid by the type at `position`; less precisely while `searching`."""
        view = Position(rules, self.law, self.stack, bidder, position, counts, frozen(self.law.size()))
        return view.results(bid, self.rays * 3 // 4 if searching else 4 * self.rays, coarse=searching)


Play = GeneralPlay | RankedPlay


def as_play(game: "Auction", law: TypeLaw, profile: Any, *, tabulate: bool = False) -> Play:
    """Solved strategies stay exact and differentiable. With `tabulate`, a series is read as any function."""
    if ranked := RankedPlay.of(game, law, profile, representatives(game.groups, profile)[1]):
        return ranked
    series = all(isinstance(s, ThresholdBids) for s in profile)
    if series and not tabulate and len({s.coefficients.shape for s in profile}) == 1:
        return GeneralPlay(CubicBids(stacked(profile)), law, game.rays)
    return GeneralPlay(_tabulated(game.rules, law, profile), law, game.rays)


def _tabulated(rules: Rules, law: TypeLaw, profile: Any) -> TabulatedBids:
    count, dtype = len(profile), law.size().dtype

    def bids_at(positions: Float[Array, "bidders points"]) -> Float[Array, "bidders points"]:
        rows = [strategy(law.axis_of(i).types(positions[i])) for i, strategy in enumerate(profile)]
        return jnp.stack([jnp.broadcast_to(row, positions.shape[1:]).astype(dtype) for row in rows])

    table = bids_at(jnp.tile(jnp.linspace(0, 1, _TABLE, dtype=dtype), (count, 1)))
    if rules.reserve is None:
        return TabulatedBids(table, rules.lower, rules.least, None)

    # The cell in which a bidder first meets the reserve gets a table of its own.
    bidders, first = jnp.arange(count), rules.counts(table).argmax(axis=1)
    shares = jnp.linspace(-1, 0, _TABLE, dtype=dtype)
    inside = jnp.maximum(first[:, None] + shares, 0) / (_TABLE - 1)
    entry = inside[bidders, rules.counts(frozen(bids_at(inside))).at[:, -1].set(True).argmax(axis=1)]
    earlier, before, at, after = (table[bidders, jnp.clip(first + k, 0, _TABLE - 1)] for k in range(-2, 2))
    # Where void bids rise to the reserve, the entry moves with both. A jump shows no movement.
    rise, gap = before - earlier, rules.least - before
    rising = (rise > 0) & (gap <= 2 * rise)
    cells = jnp.where(rising, gap / jnp.where(rising, rise, 1), 0)
    entry += (cells - frozen(cells)) / (_TABLE - 1)
    table = jnp.where(jnp.arange(_TABLE) == first[:, None] - 1, (2 * at - after)[:, None], table)
    return TabulatedBids(table, rules.lower, rules.least, entry)
