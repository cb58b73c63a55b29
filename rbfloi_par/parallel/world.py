"""Starting MPI and PETSc, talking to the user from rank 0, and failing together."""

import contextlib
import io
import os
import pickle
import re
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
import petsc4py
from mpi4py import MPI

from .._command_line import split_petsc_options
from .._errors import InputError
from .._exit_status import MPIEXEC_SIZES, SRUN_SIZE
from .._types import Array
from .exits import abort_on_lone_exit, abort_on_uncaught_exception, abort_with, finishes

_PETSC_WAS_RUNNING = "petsc4py.PETSc" in sys.modules
petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402  (after init, so that PETSc sees the command line)

Comm = Any
checks = {"made": 0}  # by `in_step`, which shows whether a function of the user's has called us back
_PROCESS = os.getpid()
STARTED = time.monotonic()
_FLOAT = np.dtype(float)
_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.Free())


def communicator(comm: Comm = None) -> Comm:
    """The mpi4py communicator for a user's `comm=`, once it is clear that the job's parts share one MPI."""
    if problem := launch_problem():
        raise InputError(problem)
    if os.getpid() != _PROCESS and MPI.COMM_WORLD.size > 1:
        raise InputError("a forked worker cannot use the MPI of a job of several ranks: start workers with 'spawn'")
    if isinstance(comm, PETSc.Comm):
        return comm.tompi4py()
    if comm is not None and not isinstance(comm, MPI.Intracomm):
        raise InputError(f"comm must be an MPI communicator, not {comm!r}")
    return MPI.COMM_WORLD if comm is None else comm


def launch_problem() -> str | None:
    size = MPI.COMM_WORLD.size
    launched = max(int(os.environ.get(name, 1)) for name in MPIEXEC_SIZES)
    if size == 1 < launched:
        return f"{launched} ranks were launched but mpi4py sees one: this mpiexec belongs to another MPI library"
    tasks = int(os.environ.get(SRUN_SIZE, 1))
    # Under srun, mpiexec's daemons are the step's tasks, and the ranks that they start may well be alone.
    if size == 1 < tasks and not any(name in os.environ for name in MPIEXEC_SIZES):
        return (
            f"srun started {tasks} tasks but MPI sees one, so each would run the whole job and write the same files: "
            "give srun --mpi=pmix (see srun --mpi=list), or use mpiexec. "
            "For tasks that are meant to be separate, unset SLURM_STEP_NUM_TASKS"
        )
    if PETSc.COMM_WORLD.getSize() == 1 < size and PETSc.COMM_WORLD.fortran != MPI.COMM_SELF.py2f():
        return f"mpi4py sees {size} ranks but PETSc sees one: PETSc was built without MPI, or with another MPI"
    if np.dtype(PETSc.ScalarType) != np.float64:
        return f"PETSc was built for {np.dtype(PETSc.ScalarType)} scalars; real double precision is needed"
    return None


def private(comm: Comm) -> Comm:
    """A copy of `comm` on which our messages cannot meet the user's."""
    copy = comm.Get_attr(_PRIVATE)
    if copy is None:
        copy = comm.Dup()
        comm.Set_attr(_PRIVATE, copy)
    return copy


_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For work that is done again and again. Only its warnings are logged."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def say(comm: Comm, text: str, end: str = "\n") -> None:
    """Log from rank 0. Standard output is left to results. Nothing silences a text that holds "warning: "."""
    if comm.rank == 0 and ("warning: " in text or not (_quiet.get() or os.environ.get("RBFLOI_QUIET"))):
        print(text, end=end, file=sys.stderr, flush=True)


def release_dropped(comm: Comm) -> None:
    """PETSc only queues the objects that Python drops. This frees them, on all ranks together."""
    PETSc.garbage_cleanup(comm)


def together(comm: Comm) -> contextlib.AbstractContextManager[None]:
    """Raise on every rank what any rank raises in the block."""
    return in_step(comm, 0)


def in_step(comm: Comm, place: int) -> contextlib.AbstractContextManager[None]:
    """The same, for a block that may hold others. All ranks must come to the end of one with the same `place`."""
    return contextlib.nullcontext() if comm.size == 1 else _shared_failure(private(comm), place)


@contextlib.contextmanager
def _shared_failure(comm: Comm, place: int) -> Iterator[None]:
    error: Exception | None = None
    checks["made"] += 1
    try:
        yield
    except Exception as caught:
        if getattr(caught, "on_every_rank", None) is comm:
            raise
        error = caught
    least = np.array([comm.size if error is None else comm.rank, place, -place])
    request = comm.Iallreduce(MPI.IN_PLACE, least, MPI.MIN)
    if error is None:
        request.Wait()
    elif not finishes(request):
        abort_with(error)
    if least[0] < comm.size:
        shared = comm.bcast(_portable(error), root=int(least[0]))
        error = error if error is not None else shared
    elif least[1] != -least[2]:
        error = InputError(
            "the ranks take different paths through the rates: every rank must call the same grad, div, lap and "
            "integral, so an `if` round them cannot depend on local values; use np.where"
        )
    if error is not None:
        error.on_every_rank = comm  # type: ignore[attr-defined]
        raise error


def _portable(error: Exception | None) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _write_whole_lines() -> None:
    """Under `python -u` each piece of a print or a traceback is sent on its own, and the ranks' pieces get mixed.

    Even from one rank, Open MPI 5 may move a piece of the output into the log.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.write_through:
            stream.reconfigure(write_through=False, line_buffering=True)


def _use_one_blas_thread() -> None:
    """Ranks already fill the cores, and the matrices here are too small to gain from threads."""
    import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls)
    import threadpoolctl

    threadpoolctl.threadpool_limits(1)


def _pass_on_command_line() -> None:
    """A script that imported PETSc first has started it without its options."""
    options = PETSc.Options()
    for name, value in split_petsc_options(sys.argv[1:])[0].items():
        if not options.hasName(name):
            options.setValue(name, value)
    if options.hasName("log_view"):
        PETSc.Log.begin()


def _claim_own_flags() -> None:
    """PETSc takes every flag of a script for an option, and at the end warns of those that nothing has read."""
    options = PETSc.Options()
    for word in split_petsc_options(sys.argv)[1]:
        if re.fullmatch(r"--?[a-zA-Z]\S{0,200}", word):
            options.getString(word, "")


_claim_own_flags()
if _PETSC_WAS_RUNNING:
    _pass_on_command_line()
if MPI.COMM_WORLD.size > 1:
    abort_on_uncaught_exception()
    abort_on_lone_exit()
if MPI.COMM_WORLD.size > 1 or any(name in os.environ for name in MPIEXEC_SIZES):
    _write_whole_lines()
if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ):
    _use_one_blas_thread()


def reduce(comm: Comm, values: Any, op: Any = MPI.SUM) -> Any:
    """Allreduce a number or an array."""
    if comm.size == 1 and type(values) in (float, int):
        return values
    if comm.size == 1 and type(values) is np.ndarray and values.ndim and values.dtype is _FLOAT:
        return values.copy()
    given = np.asarray(values)
    # A plain type: mpi4py rejects the explicit byte order that arrays from MAT and HDF5 files pass on.
    result = np.empty(given.shape, np.int64 if given.dtype == bool else given.dtype.type)
    result[...] = given
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result if result.ndim else result.item()


def count(comm: Comm, mask: Any) -> int:
    return int(reduce(comm, np.count_nonzero(mask)))


def largest(comm: Comm, values: Any) -> float:
    return float(reduce(comm, float(np.max(np.asarray(values, float), initial=-np.inf)), MPI.MAX))


def smallest(comm: Comm, values: Any) -> float:
    return float(reduce(comm, float(np.min(np.asarray(values, float), initial=np.inf)), MPI.MIN))


def extremes(comm: Comm, values: Array, axis: int | None = None) -> Any:
    """The least and the largest on any rank, by one reduction. NaN is passed over."""
    ends = [np.fmax.reduce(part, axis=axis, initial=-np.inf) for part in (-values, values)]
    low, high = reduce(comm, ends, MPI.MAX)
    return -low, high


def exact_sum(comm: Comm, values: Any) -> float:
    """A sum in fixed point, good to about nine digits, whose every bit is the same on any number of ranks."""
    unit = (largest(comm, np.abs(values)) or 1.0) / 2**30
    return float(reduce(comm, np.round(values / unit).astype(np.int64).sum())) * unit
