"""Methods for two marginals, and for trees of two-marginal problems."""

#: The trait of a structure whose oracle's `start` is an exact method for two marginals.
OPTIMAL_START = "optimal_start"
