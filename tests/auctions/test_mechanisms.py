"""Auctions given by their rules, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import gamejax as gx
from gamejax.auctions import Auction, SmoothedAuction, highest_bid
from gamejax.auctions.kernel import Kernel, paper_bandwidth

UNIFORM = dist.Uniform(0.0, 1.0)
VALUES = np.linspace(0, 1, 98)


def pay_your_bid(bids, _):
    return highest_bid(bids) * bids


@jax.jit
def default_strategy(game):
    """The default solver without the search for deviations, which halves the time to compile."""
    found = game.default_solver().search(game, None, None)
    return game.conditions().profile(found.unknowns)[0], found.status


KNOWN = {
    "all pay": (lambda: gx.models.all_pay([UNIFORM] * 5), VALUES, 0.8 * VALUES**5),
    "affiliated": (gx.models.affiliated_values, 2 * VALUES, 4 * VALUES / 3),
    "common": (gx.models.common_value, 2 * VALUES, 2 * VALUES / (1 + VALUES)),
    "proxy": (lambda: gx.models.local_local_global("proxy"), VALUES, 1 + np.log(VALUES.clip(np.exp(-1)))),
    "nearest bid": (lambda: gx.models.local_local_global("nearest_bid"), VALUES, np.log(2 / (2 - VALUES))),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_equilibria(name):
    make_game, types, bids = KNOWN[name]
    strategy, status = default_strategy(make_game())
    assert status == gx.Status.CONVERGED
    np.testing.assert_allclose(strategy(types), bids, atol=1e-5)
    batch = jax.tree.map(lambda x: jnp.stack([x, x]), strategy)
    np.testing.assert_allclose(batch(types), [bids, bids], atol=1e-5)


def test_nearest_vcg_in_float32(float32):
    solution = gx.solve(gx.models.local_local_global())
    np.testing.assert_allclose(solution.profile[1](VALUES), (VALUES - 3 + 8**0.5).clip(0), atol=1e-4)
    np.testing.assert_allclose(solution.profile[2](2 * VALUES), 2 * VALUES, atol=1e-4)


def test_second_price_revenue_and_its_derivative_in_the_reserve():
    def results(reserve):
        game = gx.models.second_price([UNIFORM] * 2, reserve=reserve)
        solution = gx.solve(game)
        return gx.auctions.outcomes(game, solution), solution.profile[0](VALUES)

    with_slopes = jax.jit(lambda reserve: jax.jvp(results, (reserve,), (1.0,)))
    for reserve in (0.3, 0.5):
        (outcomes, bids), (slopes, _) = with_slopes(reserve)
        np.testing.assert_allclose(bids, VALUES * (reserve < VALUES), atol=1e-7)
        assert outcomes.revenue == pytest.approx(1 / 3 + reserve**2 - 4 * reserve**3 / 3, abs=1e-7)
        assert outcomes.efficiency == pytest.approx(1 - reserve**3, abs=1e-7)
        assert slopes.revenue == pytest.approx(2 * reserve - 4 * reserve**2, abs=1e-6)


def test_the_revenue_of_a_given_profile_and_its_derivative_in_the_reserve():
    def revenue(reserve):
        game = gx.models.second_price([UNIFORM, dist.Uniform(0.0, 2.0)], reserve=reserve)
        return gx.auctions.outcomes(game, lambda value: value).revenue

    found = jax.jit(lambda reserve: jax.jvp(revenue, (reserve,), (1.0,)))(0.3)
    np.testing.assert_allclose(found, [5 / 12 + 0.75 * 0.3**2 - 2 * 0.3**3 / 3, 0.45 - 0.18], atol=1e-6)


def test_bids_that_jump_to_the_reserve_have_no_regret_and_no_marginal_payoff():
    for reserve in map(jnp.asarray, (0.1, 0.31, 0.55)):
        report = gx.auctions.criteria(
            Auction(highest_bid, pay_your_bid, [UNIFORM] * 2, reserve=reserve),
            jax.tree_util.Partial(lambda r, v: jnp.where(v < r, 0, (v**2 + r**2) / (2 * v)), reserve),
        )
        assert report.gain_percent.max() < 1e-4
        assert report.marginal_payoff.max() < 1e-3


def test_rules_written_with_argmax_and_the_criteria_of_a_wrong_profile():
    def allocation(bids, _):
        return jax.nn.one_hot(jnp.argmax(bids), 2)

    def payment(bids, _):
        return allocation(bids, _) * bids

    game = Auction(allocation, payment, [UNIFORM] * 2)
    # Against 0.75 v the best bid is v / 2, which earns v² / 3 in place of v² / 4.
    report = gx.auctions.criteria(game, lambda v: 0.75 * v, other=lambda v: 0.65 * v)
    np.testing.assert_allclose(report.change, 0.1 / 3**0.5, rtol=1e-6)
    np.testing.assert_allclose(report.marginal_payoff, 2 / 3 / 3**0.5, rtol=5e-3)
    np.testing.assert_allclose(report.response_distance, 0.25 / 3**0.5, rtol=1e-3)
    np.testing.assert_allclose(report.gain_percent, 100 / 3, rtol=1e-4)
    assert "needs make_game=" in repr(report)


def test_smoothed_auction_is_judged_without_the_kernel():
    line = gx.bayesian.Polynomial(1)
    game = SmoothedAuction(
        highest_bid, pay_your_bid, [UNIFORM] * 2, symmetric=True, strategy=line, draws=2048
    )
    solution = gx.solve(game)
    np.testing.assert_allclose(solution.profile[0](VALUES), VALUES / 2, atol=0.012)
    intercept, top = solution.profile[0]([0.0, 1.0])
    np.testing.assert_allclose(solution.payoffs, 1 / 3 - intercept / 2 - (top - intercept) / 3, atol=3e-4)


def test_smoothed_auction_with_two_dimensions_of_type():
    def values(types, _):
        return types.sum(axis=1)

    game = SmoothedAuction(
        highest_bid, pay_your_bid, [[UNIFORM] * 2] * 2, values=values, symmetric=True, draws=16384
    )
    # The value has a triangular law, and the bid is the mean of the values below it.
    types = np.array([[0.2, 0.4], [0.4, 0.2], [0.5, 0.5], [0.9, 0.6]])
    found = jax.jit(lambda game: game.default_solver().search(game, None, None))(game)
    assert found.status == gx.Status.CONVERGED
    bids = game.conditions().profile(found.unknowns)[0](types)
    np.testing.assert_allclose(bids, [0.4, 0.4, 2 / 3, 19 / 21], atol=0.03)


def test_the_power_mean_stands_for_the_highest_rival_bid():
    rules = Auction(highest_bid, pay_your_bid, [UNIFORM] * 3).rules
    kernel = Kernel(rules, jnp.asarray(0.1), debiased=False, softness=jnp.asarray(0.5))
    bids = jnp.array([0.45, 0.3, 0.4])
    unpaid, with_unit = jax.jit(jax.vmap(lambda worth: kernel.gains(bids, worth * jnp.ones(3))))(
        jnp.arange(2.0)
    )
    assert (with_unit - unpaid)[0] == pytest.approx(1 / (1 + np.exp((0.5 - 0.45) / 0.1)), abs=1e-6)


def test_the_kernel_smooths_the_win_indicator_and_the_maximum():
    def at_least_half(bids, _):
        return jnp.maximum(bids, 0.5) * np.array([0, 1])

    rules = Auction(highest_bid, at_least_half, [UNIFORM] * 2, symmetric=False).rules
    payoffs = jax.jit(lambda kernel: kernel.payoffs(jnp.array([0.47, 0.52]), jnp.array([1.0, 0.0])))
    smooth = payoffs(Kernel(rules, jnp.asarray(0.1), debiased=False))
    np.testing.assert_allclose(smooth, [1 / (1 + np.exp(0.5)), -0.5 - 0.1 * np.log1p(np.exp(0.2))], atol=1e-6)
    assert paper_bandwidth(2.0, 10**5) == pytest.approx(0.212)


def test_it_lowers_with_its_gradient(assert_lowers):
    def payoff(top):
        return gx.solve(gx.models.all_pay([dist.Uniform(0.0, top)] * 2, degree=3)).payoffs[0]

    assert_lowers(jax.value_and_grad(payoff), jnp.asarray(1.0))


@pytest.mark.parametrize(
    ("make_game", "message"),
    [
        (lambda: gx.models.all_pay([UNIFORM]), "two or more"),
        (lambda: gx.models.all_pay([UNIFORM] * 13), "at most 12"),
        (lambda: gx.models.second_price([UNIFORM] * 2, reserve=1.5), "reserve must be below"),
        (lambda: gx.models.local_local_global("vcg"), "rule must be one of"),
        (lambda: Auction(lambda bids, _: bids.max(), pay_your_bid, [UNIFORM] * 2), "allocation must return"),
        (lambda: Auction(highest_bid, lambda bids, _: bids * np.array([1, 2]), [UNIFORM] * 2), "symmetric"),
        (lambda: SmoothedAuction(highest_bid, pay_your_bid, [UNIFORM] * 2, softness=2), "softness"),
        (lambda: Auction(highest_bid, pay_your_bid, [[UNIFORM] * 2] * 2), "SmoothedAuction"),
    ],
)
def test_bad_input(make_game, message):
    with pytest.raises(ValueError, match=message):
        make_game()
