"""Kernel smoothing of a mechanism's payoffs, after Armantier, Florens and Richard.

A bidder's own bid is blurred by logistic noise of scale h. That turns the win indicator into
K((bid - best rival bid) / h), with K the logistic distribution function, and rounds off every
maximum that the bid enters. Between two breaks the rules are evaluated at the mean blurred bid,
which is exact for rules that are piecewise linear. The highest rival bid may also give way to a power
mean, which is smooth in every rival's bid.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from gamejax.auctions.mechanism import line
from gamejax.auctions.mechanism.rules import Rules
from gamejax.auctions.mechanism.switches import switches

Vector = Float[Array, " bidders"]

# In bandwidths; the kernel's mass beyond is 1e-7.
_REACH = 16
_BREAKS = 4


def paper_bandwidth(deviation: Any, draws: int) -> Any:
    """Silverman's normal reference rule, 1.06 * deviation * draws**(-1/5)."""
    return 1.06 * deviation * draws**-0.2


class Kernel(eqx.Module):
    """Smoothed payoffs. With `debiased`, two bandwidths are combined to cancel the bias of order h²."""

    rules: Rules
    bandwidth: Float[Array, ""]
    debiased: bool = eqx.field(static=True)
    softness: Float[Array, ""] | None = None

    def payoffs(self, bids: Vector, types: Array) -> Vector:
        """Each bidder's payoff with its own bid blurred."""
        return self.gains(bids, self.rules.worth(types))

    def gains(self, bids: Vector, worth: Vector) -> Vector:
        """The same, given what a unit is worth to each bidder."""
        return jax.vmap(self._gain, (0, None, None))(jnp.arange(len(bids)), bids, worth)

    def _gain(self, bidder: Array, bids: Vector, worth: Vector) -> Float[Array, ""]:
        own, dtype = jnp.arange(len(bids)) == bidder, bids.dtype
        if self.softness is not None:
            bids = self._softened(bids, own, self.softness)
        widths = jnp.asarray([1, 2] if self.debiased else [1], dtype)
        shares = jnp.asarray([4 / 3, -1 / 3] if self.debiased else [1], dtype)
        reach = _REACH * widths[-1]

        def moved(offset: Array) -> Vector:
            return bids + jnp.where(own, offset * self.bandwidth, 0)

        def along(x: Array) -> Array:
            return switches(lambda y: self.rules.apply(y, self.rules.counts(y)), moved(reach * (2 * x - 1)))

        scale, width = (
            lax.stop_gradient(jnp.abs(bids).max() + self.bandwidth),
            max(line.resolution(dtype), 2.0**-18),
        )
        points = line.sharpen(
            along, line.find_breaks(along, _BREAKS, scale, width), reach * self.bandwidth, width
        )
        edges = reach * (2 * jnp.pad(points, 1, constant_values=(0, 1)) - 1)

        def blurred(width: Array) -> Array:
            x = edges / width
            chance = jnp.diff(jax.nn.sigmoid(x))
            # The integral of x k(x) from minus infinity, written to stay accurate in both tails.
            moment = jnp.diff(-jnp.abs(x) * jax.nn.sigmoid(-jnp.abs(x)) - jax.nn.softplus(-jnp.abs(x)))
            likely = chance > 1e3 * jnp.finfo(dtype).eps
            means = jnp.where(likely, moment / jnp.where(likely, chance, 1), (x[1:] + x[:-1]) / 2)
            return chance @ jax.vmap(
                lambda mean: line.pick(self.rules.gains(moved(width * mean), worth), bidder)
            )(means)

        return shares @ jax.vmap(blurred)(widths)

    def _softened(self, bids: Vector, own: Array, softness: Array) -> Vector:
        """The highest rival bid becomes (sum of b**(1/σ))**σ, with bids measured from the lowest one."""
        least = jnp.finfo(bids.dtype).tiny ** 0.25
        logs = jnp.where(own, -jnp.inf, jnp.log(jnp.maximum(bids - self.rules.lower, least)))
        mean = self.rules.lower + jnp.exp(softness * jax.nn.logsumexp(logs / softness))
        return jnp.where(jnp.arange(len(bids)) == logs.argmax(), mean, bids)
