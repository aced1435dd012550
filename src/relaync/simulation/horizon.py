"""How many slots a trial is likely to take, which sets its cost, its memory and the limit on its length."""

from relaync.analysis.binomial import slots_needed
from relaync.model.errors import LimitError
from relaync.model.scenario import Scenario

MAX_TYPICAL_SLOTS = 5_000_000
MAX_BYTES = 2e9


def typical_slots(scenario: Scenario) -> int:
    """About the most slots that a few hundred trials take."""
    uplink = scenario.uplink.runs[0].link.probability
    worst = min(group.link.probability for group in scenario.groups)
    rate = min(uplink, worst) if scenario.scheme == "recode" else uplink * worst
    slots = slots_needed(scenario.packets, max(rate, 1e-300), 0.05 / len(scenario.receivers))
    if slots > MAX_TYPICAL_SLOTS:
        raise LimitError(
            f"at {rate:.3g} packets per slot a trial takes about {slots:.1e} slots, "
            f"and the limit is {MAX_TYPICAL_SLOTS:,}"
        )
    return int(slots)


def slot_limit(typical: int) -> int:
    """The slot at which a trial is given up and reported as unfinished."""
    return min(100 * typical + 10_000, 4 * MAX_TYPICAL_SLOTS)


def check_memory(size: float) -> None:
    """Refuse a simulation that needs `size` bytes on each thread, if that is too many."""
    if size > MAX_BYTES:
        raise LimitError(f"it needs about {size / 1e9:,.0f} GB per worker, and the limit is {MAX_BYTES / 1e9:.0f} GB")
