"""Chooses between the exact methods and simulation."""

import dataclasses
import os
import secrets
from collections.abc import Callable

from relaync.analysis.exact import bounds_for, exact_solver
from relaync.model.errors import InputError, LimitError, one_of, whole_number
from relaync.model.result import Delay, Interrupted
from relaync.model.scenario import Scenario
from relaync.simulation.runner import Progress, choose_trials, simulate, simulator_for

METHODS = ("auto", "exact", "simulate")
QUICK_SECONDS = 5
MAX_TRIALS = 10**12
MAX_WORKERS = 1024

Job = Callable[[Progress | None], Delay]


def delay(
    scenario: Scenario,
    *,
    method: str = "auto",
    trials: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
) -> Delay:
    """The distribution of the slots that delivery takes.

    `method` is "exact", which refuses rather than fall back, "simulate", or "auto" for the best that is quick.
    `trials` defaults to 100,000, or fewer where they are slow. Without a `seed` one is drawn, and the result holds
    it. `workers` threads, by default one per core, change the speed and never the result.

    >>> round(delay(Scenario(packets=10, uplink=0.75, receivers="10x0.75")).mean, 3)
    18.234
    """
    return prepare(scenario, method=method, trials=trials, seed=seed, workers=workers)(None)


def prepare(
    scenario: Scenario,
    *,
    method: str = "auto",
    trials: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
) -> Job:
    """Check everything and choose the method, but run nothing yet, so that any refusal comes at once."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"Expected a relaync.Scenario, not {type(scenario).__name__}.")
    one_of("method", method, METHODS)
    trials = None if trials is None else whole_number("trials", trials, 2, MAX_TRIALS)
    seed, workers = choose_seed(seed), choose_workers(workers)
    job = _choose(scenario, method, trials, seed, workers)

    def with_bounds(progress: Progress | None) -> Delay:
        bounds = bounds_for(scenario)
        try:
            return dataclasses.replace(job(progress), bounds=bounds)
        except Interrupted as stopped:
            raise Interrupted(stopped.partial and dataclasses.replace(stopped.partial, bounds=bounds)) from None

    return with_bounds


def choose_seed(seed: int | None) -> int:
    """`seed`, or a fresh one that is short enough to retype."""
    return secrets.randbelow(2**32) if seed is None else whole_number("seed", seed, 0, 2**64 - 1)


def choose_workers(workers: int | None) -> int:
    """`workers`, or the number of cores that this process may use."""
    if workers is not None:
        return whole_number("workers", workers, 1, MAX_WORKERS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _choose(scenario: Scenario, method: str, trials: int | None, seed: int, workers: int) -> Job:
    jobs: dict[str, Job] = {}
    refusals: dict[str, LimitError] = {}
    try:
        solver = exact_solver(scenario)
        jobs["exact"] = lambda progress: solver.solve()
        if method == "exact" or (method == "auto" and solver.seconds <= QUICK_SECONDS):
            return jobs["exact"]
    except LimitError as refusal:
        refusals["exact"] = refusal
    try:
        simulator = simulator_for(scenario)
        count = choose_trials(simulator, trials)
        jobs["simulate"] = lambda progress: simulate(scenario, simulator, count, seed, workers, progress)
    except LimitError as refusal:
        refusals["simulate"] = refusal
    for name in ["simulate", "exact"] if method == "auto" else [method]:
        if name in jobs:
            return jobs[name]
    failed = "simulate" if method == "auto" else method
    verb = "simulate" if failed == "simulate" else "compute exactly"
    mend = f"Use --method {' or '.join(jobs)}." if jobs else "Use better links, or fewer packets, receivers or trials."
    raise LimitError(f"Cannot {verb} {scenario.scheme}: {refusals[failed]}. {mend}")
