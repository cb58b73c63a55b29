"""The `rbfloi` command."""

import sys

from .._errors import InputError, SolverError
from .parser import parse


def main() -> int:
    arguments = parse(sys.argv[1:])
    if arguments.command == "doctor":
        from .doctor import doctor

        return doctor()

    from ..parallel.world import MPI
    from . import commands

    try:
        return int(getattr(commands, arguments.command)(arguments) or 0)
    except (InputError, SolverError, OSError) as error:
        if isinstance(error, OSError) and MPI.COMM_WORLD.size > 1 and not hasattr(error, "on_every_rank"):
            raise
        if MPI.COMM_WORLD.rank == 0:
            print(f"rbfloi: error: {error}", file=sys.stderr, flush=True)
        return 2 if isinstance(error, InputError) else 1
