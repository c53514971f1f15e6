import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import gamejax as gx
from gamejax.auctions import Auction, Cutoffs, highest_bid, highest_rival_bid


def priors(top=2.0):
    return [dist.Uniform(0.0, 1.0), dist.Uniform(0.0, top)]


def test_unlike_all_pay_bidders_match_the_closed_form(tmp_path):
    game = gx.models.all_pay(priors())
    solution = gx.solve(game)
    v = np.linspace(0.02, 0.98, 49)
    assert solution.converged
    np.testing.assert_allclose(solution.profile[0](v), 2 / 3 * v**3, atol=1e-4)
    np.testing.assert_allclose(solution.profile[1](2 * v), 2 / 3 * v**1.5, atol=1e-4)
    np.testing.assert_allclose(game.outcomes(solution.profile).revenue, 1 / 6 + 4 / 15, atol=1e-4)
    gx.save(solution, tmp_path / "bids.npz")
    np.testing.assert_array_equal(gx.load(tmp_path / "bids.npz").profile[0](v), solution.profile[0](v))


def weak_bid(top):
    game = Auction(highest_bid, lambda bids, _: bids * highest_bid(bids, None), priors(top))
    return gx.solve(game).profile[0](0.8)


def test_a_first_price_bid_and_its_derivative_match_the_closed_form():
    exact = jax.value_and_grad(lambda top: 0.8 / (1 + jnp.sqrt(1 - (1 - top**-2) * 0.64)))(2.0)
    bid, slope = jax.jit(jax.value_and_grad(weak_bid))(2.0)
    np.testing.assert_allclose(bid, exact[0], atol=1e-4)
    np.testing.assert_allclose(slope, exact[1], atol=1e-3)


def test_cutoffs_lower_for_accelerators(assert_lowers):
    assert_lowers(weak_bid, 2.0)


def test_rules_that_cutoffs_cannot_solve_are_refused():
    def second_price(bids, _):
        return highest_bid(bids, None) * highest_rival_bid(bids)

    with pytest.raises(ValueError, match="Leave solver= out"):
        gx.solve(Auction(highest_bid, second_price, priors()), solver=Cutoffs())
