"""Sparse rows laid out for vector instructions.

Rows that share their columns form a run, and each is padded to whole vectors. The other rows form slices of eight, with
one row in each lane, as in the sliced ELLPACK format.
"""

import numpy as np

from .._compiled import kernel
from .._types import Array
from ..dense.lanes import LANES
from ..dense.padded import padded, zero_rows
from ..parallel.exchange import Layout, Lookup
from ..parallel.sparse import Rows

WINDOW = 1024  # rows, which are sorted by length so that a slice needs little padding


@kernel
def _signatures(pointers: Array, columns: Array) -> Array:
    """Equal for rows with equal columns. A few of those nearly always tell others apart."""
    found = np.zeros(len(pointers) - 1, np.int64)
    for i in range(len(found)):
        for entry in range(pointers[i], pointers[i + 1], (pointers[i + 1] - pointers[i]) // 12 + 1):
            found[i] = 1_000_003 * found[i] + columns[entry] + 1
    return found


@kernel
def _beginnings(pointers: Array, columns: Array, order: Array) -> Array:
    """Marks the rows in `order` whose columns differ from those of the row before, and the end."""
    begins = np.ones(len(order) + 1, np.bool_)
    for r in range(1, len(order)):
        own = pointers[order[r]]
        before = pointers[order[r - 1]]
        length = pointers[order[r] + 1] - own
        begins[r] = length != pointers[order[r - 1] + 1] - before
        if not begins[r]:
            these, those = columns[own : own + length], columns[before : before + length]
            differing = 0
            for j in range(length):
                differing += these[j] != those[j]
            begins[r] = differing > 0
    return begins


@kernel
def _packed_runs(rows: tuple[Array, ...], order: Array, firsts: Array) -> tuple[Array, Array, Array]:
    """Where each run's columns begin, those columns, and the values."""
    pointers, columns, values = rows
    starts = np.zeros(len(firsts), np.int64)
    size = 0
    for g in range(len(firsts) - 1):
        width = padded(pointers[order[firsts[g]] + 1] - pointers[order[firsts[g]]])
        starts[g + 1] = starts[g] + width
        size += width * (firsts[g + 1] - firsts[g])
    shared = np.empty(starts[-1], columns.dtype)
    packed = zero_rows(1, size)
    at = 0
    for g in range(len(firsts) - 1):
        for r in range(firsts[g], firsts[g + 1]):
            own = pointers[order[r]]
            length = pointers[order[r] + 1] - own
            for j in range(starts[g + 1] - starts[g] if r == firsts[g] else 0):
                shared[starts[g] + j] = columns[own + min(j, length - 1)]
            source, target = values[own : own + length], packed[0, at : at + length]
            for j in range(length):
                target[j] = source[j]
            at += starts[g + 1] - starts[g]
    return starts, shared, packed


@kernel
def _packed_slices(rows: tuple[Array, ...], order: Array, start: int) -> tuple[Array, Array, Array]:
    """The same for slices. A short row is padded with its own node; the first row is node `start`."""
    pointers, columns, values = rows
    starts = np.zeros(len(order) // LANES + 1, np.int64)
    for s in range(len(starts) - 1):
        longest = 0
        for i in order[s * LANES : (s + 1) * LANES]:
            longest = max(longest, pointers[i + 1] - pointers[i])
        starts[s + 1] = starts[s] + LANES * longest
    sliced = np.empty(starts[-1], columns.dtype)
    packed = zero_rows(1, starts[-1])
    for r in range(len(order)):
        entry = pointers[order[r]]
        for at in range(starts[r // LANES] + r % LANES, starts[r // LANES + 1], LANES):
            is_padding = entry >= pointers[order[r] + 1]
            sliced[at] = start + order[r] if is_padding else columns[entry]
            packed[0, at] = 0.0 if is_padding else values[entry]
            entry += 1
    return starts, sliced, packed


@kernel
def _unpack(
    runs: tuple[Array, ...], slices: tuple[Array, ...], pointers: Array, to_columns: Array, to_values: Array
) -> None:
    order, firsts, starts, columns, values = runs[:5]
    at = 0
    for g in range(len(firsts) - 1):
        for i in order[firsts[g] : firsts[g + 1]]:
            for j in range(pointers[i + 1] - pointers[i]):
                to_columns[pointers[i] + j] = columns[starts[g] + j]
                to_values[pointers[i] + j] = values[0, at + j]
            at += starts[g + 1] - starts[g]
    rows, bounds, places, weights = slices
    for r, i in enumerate(rows):
        for j in range(pointers[i + 1] - pointers[i]):
            at = bounds[r // LANES] + r % LANES + j * LANES
            to_columns[pointers[i] + j] = places[at]
            to_values[pointers[i] + j] = weights[0, at]


class PackedRows:
    """From this rank's block of rows. Columns are places in an array that has been `extended` by the halo.

    `runs` are (rows, each run's first row, each run's first column, columns, values, room for a stencil's values), and
    `slices` are (rows, each slice's first entry, columns, values). Complex rows have their `imaginary` values apart.
    """

    def __init__(self, layout: Layout, rows: Rows) -> None:
        self.layout = layout
        self.pointers = rows.indptr.copy()
        self.count = layout.count
        _, leaders, runs = np.unique(_signatures(rows.indptr, rows.indices), return_index=True, return_inverse=True)
        order = np.argsort(leaders[runs], kind="stable").astype(np.int32)  # near runs stay near in memory
        begins = _beginnings(rows.indptr, rows.indices, order)
        is_lone = begins[:-1] & begins[1:]
        shared = order[~is_lone]
        firsts = np.flatnonzero(np.append(begins[:-1][~is_lone], True))
        lone = order[is_lone]
        lone = lone[np.lexsort((np.diff(rows.indptr)[lone], np.arange(len(lone)) // WINDOW))]
        lone = np.append(lone, lone[-1:].repeat(-len(lone) % LANES))

        def packed(values: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
            arrays = rows.indptr, rows.indices, np.ascontiguousarray(values)
            return _packed_runs(arrays, shared, firsts), _packed_slices(arrays, lone, layout.start)

        of_runs, of_slices = packed(rows.data.real)
        room = np.zeros((2, np.diff(of_runs[0]).max(initial=LANES)))
        columns = of_runs[1], of_slices[1]  # far fewer than the rows have
        remote = [(part < layout.start) | (part >= layout.start + layout.count) for part in columns]
        self._halo = np.unique(np.concatenate([part[marked] for part, marked in zip(columns, remote, strict=True)]))
        self.halo = Lookup(layout, self._halo)
        self.extended = self.halo.extend_floats
        for part, marked in zip(columns, remote, strict=True):
            places = layout.count + np.searchsorted(self._halo, part[marked])
            part -= layout.start
            part[marked] = places
        self.runs = (shared, firsts, of_runs[0], columns[0].astype(np.int32, copy=False), of_runs[2], room)
        self.slices = (lone, of_slices[0], columns[1].astype(np.int32, copy=False), of_slices[2])
        self.imaginary = tuple(part[-1] for part in packed(rows.data.imag)) if np.iscomplexobj(rows.data) else ()

    def unpacked(self) -> Rows:
        """The real rows as they were given."""
        places = np.empty(self.pointers[-1], np.int32)
        values = np.empty(self.pointers[-1])
        _unpack(self.runs, self.slices, self.pointers, places, values)
        columns = np.append(self.layout.rows, self._halo).astype(self._halo.dtype)[places]
        return Rows((values, columns, self.pointers.copy()), shape=(self.count, self.layout.size))
