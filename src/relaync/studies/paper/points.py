"""The numbers behind each figure and Table I. Every value is per packet, as in the paper."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from relaync.analysis.bounds import broadcast_bound, lower_bound, worst_receiver_bound
from relaync.model.estimate import Estimate
from relaync.model.result import Delay
from relaync.model.scenario import Scenario
from relaync.model.schemes import PAPER_SCHEMES

SWEPT_LINKS = [step / 20 for step in range(10, 21)]
SWEPT_PACKETS = [1, 2, 3, 4, 5, 7, 10, 15, 20, 25, 30, 40, 50, 60]
STATED_BUFFERS = {0.5: 1.293, 0.6: 1.383, 0.7: 1.474, 0.8: 1.559, 0.9: 1.63, 1.0: 1.698}
"""Table I of the paper, by uplink."""

Solve = Callable[[Scenario, str], Delay]


class Point(NamedTuple):
    """One row of a CSV file."""

    panel: str
    curve: str
    packets: int
    uplink: float
    receivers: str
    value: float
    stderr: float
    method: str
    trials: int | None
    seed: int | None


@dataclass(frozen=True)
class Task:
    """One scenario, the method for it, and which of its numbers go into the figure `name`."""

    name: str
    panel: str
    scenario: Scenario
    method: str
    curves: Callable[[Delay], Iterator[tuple[str, Estimate, bool]]]

    def points(self, solve: Solve) -> list[Point]:
        """Compute the task."""
        scenario, result = self.scenario, solve(self.scenario, self.method)
        where = scenario.packets, scenario.uplink.runs[0].link.probability, str(scenario.receivers)
        return [
            Point(
                self.panel,
                curve,
                *where,
                value.mean / scenario.packets,
                value.stderr / scenario.packets,
                *(("exact", None, None) if is_formula else (result.method, result.trials, result.seed)),
            )
            for curve, value, is_formula in self.curves(result)
        ]


def tasks() -> Iterator[Task]:
    """Everything that Section IV shows."""
    for link in SWEPT_LINKS:
        for name, uplink, receiver in [("delay_vs_receiver_link", 0.75, link), ("delay_vs_uplink", link, 0.75)]:
            for scheme in PAPER_SCHEMES:
                scenario = Scenario(packets=10, uplink=uplink, receivers=[receiver] * 10, scheme=scheme)
                yield Task(name, "", scenario, "simulate" if scheme == "fbpf" else "exact", _scheme_curves)
    for packets in SWEPT_PACKETS:
        for uplink in 0.95, 0.8, 0.65:
            scenario = Scenario(packets=packets, uplink=uplink, receivers="0.75,0.85")
            yield Task("two_receiver_bounds", f"p0 = {uplink}", scenario, "exact", _bound_curves)
        for count in 20, 100:
            mixed = ",".join(f"{count // 4}x{link}" for link in (0.9, 0.8, 0.7, 0.6))
            for panel, uplink, receivers in [
                ("p0 = 0.75 and pr from 0.6 to 0.9", 0.75, mixed),
                ("p0 = 0.7 and pr = 0.75", 0.7, f"{count}x0.75"),
                ("p0 = 0.95 and pr = 0.9", 0.95, f"{count}x0.9"),
            ]:
                scenario = Scenario(packets=packets, uplink=uplink, receivers=receivers)
                yield Task("many_receivers", f"R = {count}: {panel}", scenario, "auto", _bound_curves)
    for uplink in STATED_BUFFERS:
        scenario = Scenario(packets=10, uplink=uplink, receivers="10x0.75", scheme="fbpf")
        yield Task("table_1", "", scenario, "simulate", _buffer_curve)


def _arguments(scenario: Scenario) -> tuple:
    return scenario.packets, scenario.uplink.runs[0].link.probability, scenario.receivers


def _scheme_curves(result: Delay) -> Iterator[tuple[str, Estimate, bool]]:
    scheme = result.scenario.scheme
    yield f"{scheme}: all receivers", Estimate(result.mean, result.stderr), False
    yield f"{scheme}: one receiver", result.receiver_means[0], False
    if scheme == "recode":
        yield "lower bound", Estimate(lower_bound(*_arguments(result.scenario))), True


def _bound_curves(result: Delay) -> Iterator[tuple[str, Estimate, bool]]:
    yield "recode: all receivers", Estimate(result.mean, result.stderr), False
    yield "broadcast bound", Estimate(broadcast_bound(*_arguments(result.scenario))), True
    yield "worst-receiver bound", Estimate(worst_receiver_bound(*_arguments(result.scenario))), True


def _buffer_curve(result: Delay) -> Iterator[tuple[str, Estimate, bool]]:
    assert result.mean_buffer is not None
    yield "fbpf: buffer", result.mean_buffer, False
