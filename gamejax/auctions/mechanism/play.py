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
        return self.stack.top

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
    positions = jnp.linspace(0, 1, _TABLE, dtype=law.size().dtype)
    rows = [strategy(law.axis_of(i).types(positions)) for i, strategy in enumerate(profile)]
    table = jnp.stack([jnp.broadcast_to(row, positions.shape).astype(positions.dtype) for row in rows])
    return GeneralPlay(TabulatedBids(table, game.rules.lower, game.rules.least), law, game.rays)
