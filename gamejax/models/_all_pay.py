"""The all-pay auction."""

from typing import Any

from jaxtyping import Array

from gamejax.auctions.mechanism.game import Auction
from gamejax.auctions.mechanism.rules import highest_bid


def all_pay(priors: Any, *, reserve: Any = None, degree: int = 20) -> Auction:
    """The highest bid wins, and everyone pays its own bid.

    With n values uniform on [0, 1] the equilibrium bid is (n - 1) v**n / n.

    Args:
        priors: One distribution of private values for each bidder.
        reserve: The least bid that counts.
        degree: The degree of the bid function, if the bidders are alike.
    """
    return Auction(highest_bid, _payment, priors, reserve=reserve, degree=degree)


def _payment(bids: Array, _: None) -> Array:
    return bids
