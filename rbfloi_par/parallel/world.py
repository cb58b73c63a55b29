"""Starting MPI and PETSc, talking to the user from rank 0, and failing together."""

import contextlib
import io
import os
import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np
import petsc4py
from mpi4py import MPI

from .._command_line import split_petsc_options
from .._errors import InputError

_PETSC_WAS_RUNNING = "petsc4py.PETSc" in sys.modules
petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402  (after init, so that PETSc sees the command line)

Comm = Any
STARTED = time.monotonic()
PATIENCE = 5.0  # seconds that a failed rank waits for the others before it aborts the job
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.Free())


def communicator(comm: Comm = None) -> Comm:
    """The mpi4py communicator for a user's `comm=`, once it is clear that the job's parts share one MPI."""
    if problem := launch_problem():
        raise InputError(problem)
    if isinstance(comm, PETSc.Comm):
        return comm.tompi4py()
    if comm is not None and not isinstance(comm, MPI.Intracomm):
        raise InputError(f"comm must be an MPI communicator, not {comm!r}")
    return MPI.COMM_WORLD if comm is None else comm


def launch_problem() -> str | None:
    size = MPI.COMM_WORLD.size
    launched = max(int(os.environ.get(name, 1)) for name in _LAUNCHER_SIZES)
    if size == 1 < launched:
        return f"{launched} ranks were launched but mpi4py sees one: this mpiexec belongs to another MPI library"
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


def say(comm: Comm, text: str, end: str = "\n") -> None:
    """Log from rank 0. Standard output is left to results."""
    if comm.rank == 0 and not os.environ.get("RBFLOI_QUIET"):
        print(text, end=end, file=sys.stderr, flush=True)


@contextlib.contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what any rank raises in the block."""
    if comm.size == 1:
        yield
        return
    comm = private(comm)
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = np.array([comm.size if error is None else comm.rank])
    request = comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)
    if error is None:
        request.Wait()
    elif not _finishes(request, PATIENCE):
        abort_with(error)
    if first[0] < comm.size:
        shared = comm.bcast(_portable(error), root=int(first[0]))
        error = error if error is not None else shared
        error.on_every_rank = True  # type: ignore[union-attr]
        raise error


def _finishes(request: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _portable(error: Exception | None) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def abort_with(error: BaseException) -> None:
    """End the whole job over an error that the other ranks cannot be told of."""
    traceback.print_exception(error)
    _abort()


def _abort() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.3)  # lets ranks that failed with us print, and the launcher pass the text on
    MPI.COMM_WORLD.Abort(1)


def _abort_on_uncaught_exception() -> None:
    """Left alone, a rank that dies of an exception waits in MPI_Finalize, and the others wait for it."""
    show = sys.excepthook

    def show_and_abort(*exception: Any) -> None:
        show(*exception)
        _abort()

    sys.excepthook = show_and_abort


def _write_whole_lines() -> None:
    """Under `python -u` each piece of a print or a traceback is sent on its own, and the ranks' pieces get mixed."""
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


if _PETSC_WAS_RUNNING:
    _pass_on_command_line()
if MPI.COMM_WORLD.size > 1:
    _abort_on_uncaught_exception()
    _write_whole_lines()
if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ):
    _use_one_blas_thread()


def reduce(comm: Comm, values: Any, op: Any = MPI.SUM) -> Any:
    """Allreduce a number or an array."""
    given = np.asarray(values)
    # A plain type: mpi4py rejects the explicit byte order that arrays from MAT and HDF5 files pass on.
    result = np.empty(given.shape, np.int64 if given.dtype == bool else given.dtype.type)
    result[...] = given
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result if result.ndim else result.item()


def count(comm: Comm, mask: Any) -> int:
    return int(reduce(comm, np.count_nonzero(mask)))


def largest(comm: Comm, values: Any) -> float:
    return float(reduce(comm, float(np.max(np.asarray(values, float), initial=-np.inf)), MPI.MAX))


def smallest(comm: Comm, values: Any) -> float:
    return float(reduce(comm, float(np.min(np.asarray(values, float), initial=np.inf)), MPI.MIN))


def exact_sum(comm: Comm, values: Any) -> float:
    """A sum in fixed point, good to about nine digits, whose every bit is the same on any number of ranks."""
    unit = (largest(comm, np.abs(values)) or 1.0) / 2**30
    return float(reduce(comm, np.round(values / unit).astype(np.int64).sum())) * unit
