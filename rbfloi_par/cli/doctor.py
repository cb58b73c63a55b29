"""`rbfloi doctor`: is this installation fit to run? It must work when it is not."""

import importlib.metadata
import os
import platform
import shutil
import subprocess
import sys

from .. import __version__

_PACKAGES = ("numpy", "scipy", "numba", "h5py", "matplotlib", "trimesh", "vtk", "mpi4py", "petsc4py", "slepc4py")
_COUNT_RANKS = (
    "from mpi4py import MPI; import petsc4py; petsc4py.init(); from petsc4py import PETSc;"
    "print(f'ranks {MPI.COMM_WORLD.size} {PETSc.COMM_WORLD.getSize()};', end='')"
)


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _launch_fault() -> str | None:
    """Start two ranks, and ask mpi4py and PETSc how many they see. Call before this process starts MPI."""
    if (launcher := shutil.which("mpiexec")) is None:
        return "there is no mpiexec on PATH"
    allowances = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    allowances |= {"OMPI_MCA_rmaps_base_oversubscribe": "1", "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    try:
        command = [launcher, "-n", "2", sys.executable, "-c", _COUNT_RANKS]
        trial = subprocess.run(command, env=allowances | dict(os.environ), capture_output=True, text=True, timeout=60)
    except subprocess.TimeoutExpired:
        return f"{launcher} did not start two ranks within a minute"
    if trial.stdout.count("ranks 2 2;") == 2:
        return None
    if "ranks 1" in trial.stdout:
        return f"{launcher} belongs to another MPI library than mpi4py: each rank would run alone"
    if "ranks 2 1" in trial.stdout:
        return "PETSc was built without MPI, or with another MPI than mpi4py"
    return f"{launcher} failed: {trial.stderr.strip()[-400:]}"


def doctor() -> int:
    launched = any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK"))
    faults = [] if launched else [_launch_fault()]
    rows = {"rbfloi_par": __version__, "python": platform.python_version()} | {
        name: _version(name) for name in _PACKAGES
    }
    speaks = True
    try:
        from ..linear.krylov import slepc
        from ..linear.options import has_package
        from ..parallel.world import MPI, PETSc, launch_problem
    except (ImportError, ValueError, RuntimeError) as error:
        faults.append(f"a dependency does not load: {error}")
    else:
        speaks = MPI.COMM_WORLD.rank == 0
        faults.append(launch_problem())
        solvers = {name: has_package(name.lower()) for name in ("MUMPS", "SuperLU_dist", "hypre")} | {
            "SLEPc": bool(slepc())
        }
        rows["MPI"] = MPI.Get_library_version().replace("\0", "").strip().splitlines()[0].split(",")[0]
        rows["PETSc"] = ".".join(map(str, PETSc.Sys.getVersion())) + f", {8 * PETSc.IntType(0).itemsize}-bit indices"
        rows |= {name: "found" if found else "missing; a built-in method stands in" for name, found in solvers.items()}
        if launched and MPI.COMM_WORLD.size == 1:
            rows["launch"] = "one rank; use two, or no launcher, to test that mpiexec, mpi4py and PETSc match"
    found = [fault for fault in faults if fault]
    if speaks:
        rows.setdefault("launch", "see below" if found else "mpiexec, mpi4py and PETSc match")
        print("\n".join([*(f"{name:<14}{value}" for name, value in rows.items()), *(f"PROBLEM: {f}" for f in found)]))
    return 1 if found else 0
