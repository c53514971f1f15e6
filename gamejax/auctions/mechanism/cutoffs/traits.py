"""What trying an auction's rules at scattered bids shows. It selects methods, and certifies nothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gamejax.auctions.mechanism.rules import Rules
from gamejax.auctions.mechanism.switches import pairwise
from gamejax.core.inputs import is_traced
from gamejax.numerics.box import scattered
from gamejax.numerics.control import hoist

_TRIALS = 64


class Traits(NamedTuple):
    """Facts about the rules that must be known before compiling.

    Attributes:
        competitive: The order of the bids alone decides the allocation, and a bid can raise its
            maker's payment.
        separable: Given that order, nobody's allocation or payment depends on a rival's bid.
    """

    competitive: bool
    separable: bool


def traits_of(rules: Rules, n_bidders: int) -> Traits:
    """Try the rules with their parameters, and with arbitrary ones in place of any that are traced."""
    evaluate, inputs = hoist(lambda: _probe(rules, n_bidders))
    own = {id(leaf) for leaf in jax.tree.leaves(rules)}
    with jax.ensure_compile_time_eval():
        known = [_arbitrary(x) if is_traced(x) else x for x in inputs]
        competitive, separable = map(bool, evaluate(known))
        # A parameter that is zero today may hide a dependence that its derivative needs.
        moved = [_arbitrary(x) if is_traced(x) or id(x) in own else x for x in inputs]
        return Traits(competitive, separable and bool(evaluate(moved)[1]))


def _arbitrary(array: Array) -> np.ndarray:
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return np.ones(array.shape, array.dtype) if is_traced(array) else np.asarray(array)
    return np.linspace(0.6, 0.9, array.size).reshape(array.shape).astype(array.dtype)


def _probe(rules: Rules, count: int) -> tuple[Array, Array]:
    dtype, active = rules.lower.dtype, jnp.ones(count, bool)
    points = scattered(_TRIALS, count)
    units = np.geomspace(1e-2, 1e4, _TRIALS)[:, None]
    # The same order, with the gaps between bids all but closed.
    close = 1 + 1e-4 * points.argsort(axis=1).argsort(axis=1)

    def results(bids: Array) -> Array:
        return jnp.stack(pairwise(rules.apply, bids, active))

    def at(offsets: np.ndarray) -> tuple[Array, Array]:
        bids = rules.least + jnp.asarray(offsets, dtype) * (1 + jnp.abs(rules.least))
        return jax.vmap(results)(bids)[:, 0], jax.vmap(jax.jacfwd(results))(bids)

    allocations, slopes = at(np.concatenate([units * points, units * close]))
    spread, squeezed = jnp.split(allocations, 2)
    ranked = (spread == squeezed).all() & (spread != spread[0]).any()
    own = jnp.eye(count, dtype=bool)
    return ranked & (own & (slopes[:, 1] > 0)).any(), (own | (slopes == 0)).all()
