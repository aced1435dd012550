"""The results of Section III of the paper, one function each, and an upper bound that it lacks.

They assume independent losses and a perfect code. ``docs/paper.md`` maps each result to its function.
"""

from relaync.analysis.bounds import broadcast_bound, d_tilde, independent_bound, lower_bound, worst_receiver_bound
from relaync.analysis.broadcast import broadcast_mean, expected_max, forward_mean, forward_single_mean
from relaync.analysis.single import b_sequence, single_mean, single_mean_rational, stall_probabilities

__all__ = [
    "b_sequence",
    "broadcast_bound",
    "broadcast_mean",
    "d_tilde",
    "expected_max",
    "forward_mean",
    "forward_single_mean",
    "independent_bound",
    "lower_bound",
    "single_mean",
    "single_mean_rational",
    "stall_probabilities",
    "worst_receiver_bound",
]
