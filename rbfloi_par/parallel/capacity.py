"""Refusing at once a problem that the job's machines cannot hold."""

import os

from .._errors import InputError
from .world import MPI, Comm, reduce

BYTES_A_NODE = 2000  # less than any surface needs with its Laplacian


def most_nodes(comm: Comm) -> int:
    """An upper bound on the nodes that fit in the memory of the machines that run `comm`."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // machine.size
    machine.Free()
    return int(reduce(comm, share)) // BYTES_A_NODE


def require_room(comm: Comm, nodes: float, cause: str) -> None:
    """Refuse so many nodes if they cannot fit in memory. `cause` names what asked for them, as in "spacing=0.001"."""
    if nodes > (most := most_nodes(comm)):
        raise InputError(
            f"{cause} would give {nodes:.2g} nodes, and this job's memory holds fewer than {most:.2g}: check the "
            "units, or use more machines"
        )
