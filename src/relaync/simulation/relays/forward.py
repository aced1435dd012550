"""The scheme `forward`."""

from relaync.simulation.lanes.forward import forward_lanes as simulator

__all__ = ["simulator"]
