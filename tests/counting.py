"""A communicator that counts the collective calls made on it and on its copies."""

from mpi4py import MPI

COLLECTIVES = "Allreduce Iallreduce allreduce allgather Allgather bcast Bcast Reduce_scatter_block exscan Barrier"


class Counting(MPI.Intracomm):
    __module__ = "mpi4py.MPI"  # by which petsc4py knows a communicator
    calls = 0

    def Dup(self, *arguments):
        return Counting(super().Dup(*arguments))


def _counted(name):
    def method(comm, *arguments, **keywords):
        Counting.calls += 1
        return getattr(MPI.Intracomm, name)(comm, *arguments, **keywords)

    return method


for _name in COLLECTIVES.split():
    setattr(Counting, _name, _counted(_name))


def counting_world():
    return Counting(MPI.COMM_WORLD.Dup())
