"""Moving rows of arrays between ranks. Only ranks with something to say exchange messages."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py.util import pkl5

from .._types import Array
from .pickling import Picklable
from .world import MPI, Comm, private

HALO = 1  # the tag of messages whose partners are known
traffic = {"messages": 0, "bytes": 0}  # sent by this rank, for the scaling benchmark


def exchange(comm: Comm, outbox: Mapping[int, tuple[Array, ...]]) -> dict[int, tuple[Array, ...]]:
    """Deliver each rank's {destination: arrays}. Returns {source: arrays}, by rising source."""
    if comm.size == 1:
        return dict(outbox)
    channel = pkl5.Intracomm(private(comm))  # no 2 GB limit on a message
    remote = [rank for rank in outbox if rank != comm.rank]
    sending, expected = np.zeros(comm.size, np.int32), np.zeros(1, np.int32)
    sending[remote] = 1
    channel.Reduce_scatter_block(sending, expected)
    requests = [channel.isend(outbox[rank], rank) for rank in remote]
    traffic["messages"] += len(remote)
    traffic["bytes"] += sum(array.nbytes for rank in remote for array in outbox[rank])
    inbox = {comm.rank: outbox[comm.rank]} if comm.rank in outbox else {}
    status = MPI.Status()
    for _ in range(expected[0]):
        message = channel.recv(source=MPI.ANY_SOURCE, tag=0, status=status)
        inbox[status.Get_source()] = message
    pkl5.Request.waitall(requests)
    return dict(sorted(inbox.items()))


def route(comm: Comm, destination: Array, *arrays: Array) -> list[Array]:
    """Send row i of every array to rank `destination[i]`. Rows arrive in order of source."""
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(destination.astype(np.min_scalar_type(comm.size)), kind="stable")
    counts = np.bincount(destination, minlength=comm.size)
    ends = np.cumsum(counts)
    outbox = {
        int(rank): tuple(array[order[ends[rank] - counts[rank] : ends[rank]]] for array in arrays)
        for rank in np.flatnonzero(counts)
    }
    inbox = exchange(comm, outbox).values()
    return [np.concatenate([array[:0], *(part[a] for part in inbox)]) for a, array in enumerate(arrays)]


class Layout(Picklable):
    """Rows numbered 0 to size − 1, of which each rank holds one run."""

    def __init__(self, comm: Comm, count: int) -> None:
        self.comm = comm
        self.count = count
        self.starts = np.concatenate([[0], np.cumsum(comm.allgather(count))]).astype(np.int64)
        self.start, self.size = int(self.starts[comm.rank]), int(self.starts[-1])

    @classmethod
    def even(cls, comm: Comm, size: int, block: int = 1) -> "Layout":
        """As equal as whole blocks allow."""
        blocks = -(-size // block)
        start, stop = (min(-(-blocks * rank // comm.size) * block, size) for rank in (comm.rank, comm.rank + 1))
        return cls(comm, stop - start)

    @property
    def rows(self) -> Array:
        return np.arange(self.start, self.start + self.count)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.count)

    def owner(self, rows: Array) -> Array:
        return np.searchsorted(self.starts, rows, side="right") - 1

    def deliver(self, rows: Array, *arrays: Array) -> list[Array]:
        """Send data to the owners of `rows`. Returns the local rows addressed, then the data."""
        if self.comm.size == 1:
            return [np.asarray(rows, np.int64), *arrays]
        arrived, *data = route(self.comm, self.owner(rows), rows, *arrays)
        return [arrived - self.start, *data]

    def place(self, rows: Array, values: Array, fill: Any = 0) -> Array:
        """This rank's part of the global array that has `values` at `rows`."""
        local, arrived = self.deliver(rows, values)
        result = np.full((self.count, *values.shape[1:]), fill, values.dtype)
        result[local] = arrived
        return result

    def add(self, rows: Array, values: Array) -> Array:
        """This rank's part of the global array that sums `values` at `rows`."""
        local, arrived = self.deliver(rows, values)
        return np.bincount(local, arrived, self.count).astype(float)

    def fetch(self, values: Array, rows: Array) -> Array:
        """global_values[rows], where each rank gives its own part."""
        return Lookup(self, rows)(values)


class Lookup(Picklable):
    """A fixed set of global rows, to be read from several distributed arrays. Its `places` have the type `index`."""

    def __init__(self, layout: Layout, rows: Array, index: type = np.int64) -> None:
        self.comm = layout.comm
        self.count = layout.count
        self.places = np.subtract(rows, layout.start, dtype=index)
        wanted = np.zeros(0, np.int64)
        if layout.count < layout.size:
            remote = self.places.view(f"u{self.places.itemsize}") >= layout.count  # the negative ones too
            wanted, inverse = np.unique(rows[remote], return_inverse=True)
            self.places[remote] = layout.count + inverse
        cuts = np.searchsorted(wanted, layout.starts)
        asked = {int(rank): (wanted[cuts[rank] : cuts[rank + 1]],) for rank in np.flatnonzero(np.diff(cuts))}
        self.asked = {rank: slice(self.count + cuts[rank], self.count + cuts[rank + 1]) for rank in asked}
        self.length = self.count + len(wanted)
        self.served = {rank: request - layout.start for rank, (request,) in exchange(self.comm, asked).items()}
        self.served_bytes = 8 * sum(map(len, self.served.values()))
        self.channel = private(self.comm) if self.comm.size > 1 else self.comm

    def extend(self, values: Array) -> Array:
        """This rank's part followed by the rows it lacks: the array that `places` indexes."""
        answers = exchange(self.comm, {rank: (values[rows],) for rank, rows in self.served.items()})
        return np.concatenate([values, *(answer for (answer,) in answers.values())]) if answers else values

    def extend_floats(self, values: Array) -> Array:
        """The same for one float a row. No rank waits for any but those that it reads from or serves."""
        if not self.asked and not self.served:
            return np.ascontiguousarray(values, float)
        extended = np.empty(self.length)
        extended[: self.count] = values
        requests = [self.channel.Irecv(extended[span], rank, HALO) for rank, span in self.asked.items()]
        requests += [self.channel.Isend(extended[rows], rank, HALO) for rank, rows in self.served.items()]
        MPI.Request.Waitall(requests)
        traffic["messages"] += len(self.served)
        traffic["bytes"] += self.served_bytes
        return extended

    def fold(self, sums: Array) -> Array:
        """The transpose of `extend`: the rows beyond this rank's own are added to their owners', in place."""
        for rank, (part,) in exchange(self.comm, {rank: (sums[span],) for rank, span in self.asked.items()}).items():
            sums[self.served[rank]] += part
        return sums[: self.count]

    def few(self, values: Array) -> Array:
        """The same as a call, without a copy of all the values."""
        answers = exchange(self.comm, {rank: (values[rows],) for rank, rows in self.served.items()})
        is_own = self.places < self.count
        found = np.empty((len(self.places), *values.shape[1:]), values.dtype)
        found[is_own] = values[self.places[is_own]]
        if answers:
            found[~is_own] = np.concatenate([part for (part,) in answers.values()])[self.places[~is_own] - self.count]
        return found

    def __call__(self, values: Array) -> Array:
        return self.extend(values).take(self.places, axis=0)
