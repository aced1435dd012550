"""The scheme `fbpf`."""

from relaync.simulation.lanes.fbpf import fbpf_lanes as simulator

__all__ = ["simulator"]
