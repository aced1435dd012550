"""`fbpf` on the lanes. A packet is known by the slot in which it arrived.

Ties go to the oldest, so an older packet has always been sent at least as often as a newer one. The next to repeat is
therefore the oldest whose count equals the newest's, and the most-sent packet is the oldest of all.
"""

import math
from typing import NamedTuple

import numpy as np

from relaync.model.scenario import Scenario
from relaync.native.jit import helper, implements
from relaync.native.wide import BITS, Wide, any_set, load, splat, store, wides
from relaync.simulation.horizon import typical_slots
from relaync.simulation.lanes import driver
from relaync.simulation.lanes.channel import Channel, delivered
from relaync.simulation.lanes.counters import assign, differs, increment, increment_twice, new_counter


class _Fbpf(NamedTuple):
    packets: int
    buffer: int  # 0 for no limit
    held: np.ndarray
    oldest: np.ndarray  # no lane holds an earlier packet
    arrived: np.ndarray
    kept: np.ndarray  # per packet, the lanes in which it is in the buffer
    sent: np.ndarray  # per packet, a counter of its broadcasts
    fewest: np.ndarray  # the counter of the newest packet
    bits: np.ndarray  # how many planes of those counters are in use
    tied: np.ndarray  # per packet, the lanes in which it has been sent the fewest times
    first: np.ndarray  # slot t repeats the entries first[t] to first[t + 1] of the next two
    repeated: np.ndarray
    repeated_in: np.ndarray
    has: np.ndarray  # per packet, the lanes in which the receiver has it
    rank: np.ndarray


def fbpf_lanes(scenario: Scenario) -> driver.LaneSimulator:
    """The simulator for `scenario`, which has one relay."""
    buffer = scenario.buffer

    def new_relay(slots: int) -> _Fbpf:
        entries = slots * min(slots, BITS)
        return _Fbpf(
            packets=scenario.packets,
            buffer=buffer or 0,
            held=new_counter(buffer or 0),
            oldest=np.zeros(1, np.int64),
            arrived=wides(slots),
            kept=wides(slots),
            sent=wides(slots, slots.bit_length() + 1),
            fewest=wides(slots.bit_length() + 1),
            bits=np.ones(1, np.int64),
            tied=wides(slots),
            first=np.zeros(slots + 1, np.int64),
            repeated=np.zeros(entries, np.int32),
            repeated_in=wides(entries),
            has=wides(slots),
            rank=new_counter(scenario.packets),
        )

    slots = typical_slots(scenario)
    repeats = min(int(2 * math.sqrt(slots)), BITS)
    effort = 1 + repeats / 8 + slots / (8 * len(scenario.receivers) + 16)
    return driver.LaneSimulator(scenario, new_relay, buffer, effort, rows=repeats + 24)


@implements(driver.restart, _Fbpf)
def _restart(relay: _Fbpf) -> None:
    relay.bits[0], relay.oldest[0] = 1, 0
    assign(relay.held, 0)
    assign(relay.fewest, 0)


@implements(driver.plan, _Fbpf)
def _plan(relay: _Fbpf, channel: Channel, slot: int) -> Wide:
    arrived = delivered(channel, 0, slot)
    store(relay.arrived, slot, arrived)
    store(relay.kept, slot, arrived)
    if relay.buffer:
        _make_room(relay, slot, arrived)
    _repeat_oldest_tied(relay, _find_ties(relay, slot, ~arrived), slot)
    assign(relay.sent[slot], 1)
    for bit in range(relay.bits[0]):
        plane = load(relay.fewest, bit)
        store(relay.fewest, bit, plane & ~arrived if bit else plane | arrived)
    return arrived


@helper
def _make_room(relay: _Fbpf, slot: int, arrived: Wide) -> None:
    has_room = differs(relay.held, relay.buffer)
    increment(relay.held, arrived & has_room)
    dropping, packet = arrived & ~has_room, relay.oldest[0]
    while any_set(dropping):
        kept = load(relay.kept, packet)
        store(relay.kept, packet, kept & ~dropping)
        dropping &= ~kept
        packet += 1
    while relay.oldest[0] < slot and not any_set(load(relay.kept, relay.oldest[0])):
        relay.oldest[0] += 1


@helper
def _find_ties(relay: _Fbpf, slot: int, searching: Wide) -> int:
    """Fill `tied` from the newest packet back, and return the oldest packet that was looked at."""
    packet = slot
    while packet > relay.oldest[0] and any_set(searching):
        packet -= 1
        sent, unequal = relay.sent[packet], splat(0)
        for bit in range(relay.bits[0]):
            unequal |= load(sent, bit) ^ load(relay.fewest, bit)
        present = load(relay.kept, packet)
        searching &= ~(present & unequal)
        store(relay.tied, packet, searching & present)
    return packet


@helper
def _repeat_oldest_tied(relay: _Fbpf, oldest: int, slot: int) -> None:
    entry, bits = relay.first[slot], relay.bits[0]
    chosen = several = carried = splat(0)
    for packet in range(oldest, slot):
        tied = load(relay.tied, packet)
        several |= tied & chosen
        lanes = tied & ~chosen
        chosen |= tied
        if any_set(lanes):
            increment(relay.sent[packet, : bits + 1], lanes)
            carried |= load(relay.sent[packet], bits)
            relay.repeated[entry] = packet
            store(relay.repeated_in, entry, lanes)
            entry += 1
    relay.first[slot + 1] = entry
    increment(relay.fewest[: bits + 1], chosen & ~several)
    relay.bits[0] += any_set(carried)


@implements(driver.join, _Fbpf)
def _join(relay: _Fbpf) -> None:
    assign(relay.rank, -relay.packets)


@implements(driver.receive, _Fbpf)
def _receive(relay: _Fbpf, slot: int, heard: Wide, overheard: Wide) -> Wide:
    gained = heard & load(relay.arrived, slot) & ~overheard
    store(relay.has, slot, gained | overheard)
    for entry in range(relay.first[slot], relay.first[slot + 1]):
        has, lanes = load(relay.has, relay.repeated[entry]), load(relay.repeated_in, entry) & heard
        gained |= lanes & ~has
        store(relay.has, relay.repeated[entry], has | lanes)
    return increment_twice(relay.rank, gained, overheard)
