"""Auctions that rank the bids, solved for the types at which each bidder moves up a mesh of bids."""
