"""Timing and printing for all benchmarks. Run them while nothing else does."""

import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path


def print_machine() -> None:
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = next((line.split(":")[1].strip() for line in info.splitlines() if "model name" in line), platform.machine())
    features = [name for name in ("avx2", "avx512f", "gfni") if name in info.split()]
    print(f"{model} ({', '.join(features)}), {os.cpu_count()} cores, Python {platform.python_version()}\n")


def median_seconds(work: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Warm each piece of work up, then time them in turns, so that a noisy moment hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(rounds + 1):
        for name, call in work.items():
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def verdict(label: str, ratio: float, *, at_least: float = 0, at_most: float = float("inf")) -> None:
    target = f">= {at_least:g}" if at_least else f"<= {at_most:g}"
    print(f"  {label}: {ratio:,.2f} (target {target}: {'met' if at_least <= ratio <= at_most else 'MISSED'})")


def peak_megabytes(code: str) -> tuple[float, str]:
    """The peak resident memory of a fresh interpreter that runs `code`, and what it printed."""
    report = "\nprint(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    output = subprocess.run([sys.executable, "-c", code + report], capture_output=True, text=True, check=True).stdout
    printed, _, kilobytes = output.rstrip().rpartition("\n")
    return int(kilobytes) * 1024 / 1e6, printed
