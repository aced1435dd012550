"""The scheme `recode`."""

from relaync.simulation.lanes.recode import recode_lanes as simulator

__all__ = ["simulator"]
