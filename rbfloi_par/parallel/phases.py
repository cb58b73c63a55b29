"""Time and memory of each phase of a run, also as stages of PETSc's -log_view."""

import contextlib
import ctypes
import resource
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .world import MPI, Comm, PETSc, reduce

NAMES = ("surface", "operators", "quadrature", "solver set-up", "solving", "time stepping", "output")


@dataclass
class _Phase:
    stage: Any
    seconds: float = 0.0
    peak: float = 0.0


# Every rank registers every stage, in one order, as -log_view requires.
_phases = {name: _Phase(PETSc.Log.Stage(f"rbfloi {name}")) for name in NAMES}
_running: list[_Phase] = []


def peak_memory() -> int:
    """The most bytes this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def release_heap() -> None:
    """Give freed memory back to the system. The GNU C library keeps it, and does not use it for large arrays."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def release_heap_of_large(nodes: int) -> None:
    """The same if a rank has so many nodes that a lower peak of memory is worth the time that fresh pages take."""
    if nodes > 50_000:
        release_heap()


@contextlib.contextmanager
def phase(name: str) -> Iterator[None]:
    """Charge the block, less the phases inside it, to `name`."""
    record = _phases[name]
    start = time.perf_counter()
    _running.append(record)
    record.stage.push()
    try:
        yield
    finally:
        record.stage.pop()
        _running.pop()
        spent = time.perf_counter() - start
        record.seconds = record.seconds + spent
        record.peak = peak_memory()
        if _running:
            _running[-1].seconds -= spent


def take_report(comm: Comm) -> dict[str, dict[str, float]]:
    """Each phase since the last report: the slowest rank's seconds, and the largest peak at its end."""
    table = reduce(comm, [[record.seconds, record.peak] for record in _phases.values()], MPI.MAX)
    for record in _phases.values():
        record.seconds = record.peak = 0.0
    return {
        name: {"seconds": float(seconds), "peak_megabytes": float(peak) / 1e6}
        for name, (seconds, peak) in zip(NAMES, table, strict=True)
        if peak
    }


def format_report(report: dict[str, dict[str, float]]) -> str:
    rows = [f"{name:<16}{row['seconds']:>10.2f}{row['peak_megabytes']:>16.0f}" for name, row in report.items()]
    return "\n".join([f"{'phase':<16}{'seconds':>10}{'peak MB a rank':>16}", *rows])
