"""Python has no hook for SystemExit, so in a parallel job the functions that raise it are made to note their status.

That is done on import of the package, since `sys.exit(main())` looks the function up before `main` starts MPI.
"""

import builtins
import os
import sys
from typing import Any, NoReturn

statuses: list[Any] = []
MPIEXEC_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
SRUN_SIZE = "SLURM_STEP_NUM_TASKS"


def _noted_exit(code: Any = None) -> NoReturn:
    statuses.append(code)
    raise SystemExit(code)


def note_exits(is_parallel: bool = False) -> None:
    if not is_parallel and all(os.environ.get(name, "1") == "1" for name in (*MPIEXEC_SIZES, SRUN_SIZE)):
        return
    original = sys.exit
    for module in (sys, sys.modules["__main__"]):  # the second may hold `from sys import exit`
        if vars(module).get("exit") is original:
            vars(module)["exit"] = _noted_exit
    vars(builtins).update(exit=_noted_exit, quit=_noted_exit)
