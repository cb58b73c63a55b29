"""A state as the vector that PETSc's TS advances."""

import numpy as np

from .._types import Array
from ..linear.matrices import Vec
from ..parallel.world import Comm, PETSc
from .tolerance import Tolerance


def vector_of(comm: Comm, array: Array) -> Vec:
    """A Vec on the array's own memory."""
    return PETSc.Vec().createWithArray(array.reshape(-1), (array.size, PETSc.DETERMINE), comm=comm)


class Packing:
    """The state itself."""

    def __init__(self, tolerance: Tolerance, state: Array) -> None:
        self.tolerance, self.comm, self.state, self.shape = tolerance, tolerance.comm, state, state.shape
        self.array = state.reshape(-1)

    def pack(self, values: Array) -> Array:
        return values.ravel()

    def unpack(self, flat: Array, is_state: bool = False) -> Array:
        values = flat.reshape(self.shape)
        if is_state:
            self.tolerance.notice(values)
        return values

    def load(self) -> None:
        """Bring the vector up to date with the state."""

    def store(self) -> None:
        """And the other way."""


class ByMeans(Packing):
    """Each field's variation, followed on rank 0 by its means.

    The change of variables is linear, so the scheme's steps are the same; but PETSc's error control, which goes entry
    by entry, can now hold the two parts to their own tolerances.
    """

    def __init__(self, tolerance: Tolerance, state: Array) -> None:
        super().__init__(tolerance, state)
        self.means, self.size = tolerance.means, state.size
        self.array = self.pack(state)
        self.atol, self.rtol = np.empty(len(self.array)), np.full(len(self.array), tolerance.rtol)
        self.rtol[self.size :] = 0

    def pack(self, values: Array) -> Array:
        variation, means = self.means.split(values)
        return variation.ravel() if self.comm.rank else np.append(variation, means)

    def unpack(self, flat: Array, is_state: bool = False) -> Array:
        means, variation = flat[self.size :].copy(), flat[: self.size].reshape(self.shape)
        if self.comm.size > 1:
            means = means if self.comm.rank == 0 else np.empty(self.shape[0] * self.means.number)
            self.comm.Bcast(means)
        values = variation + self.means.spread(means.reshape(self.shape[0], -1))
        if is_state and self.tolerance.is_faint:
            self.tolerance.notice(values, variation)
            self._copy_tolerance()
        return values

    def load(self) -> None:
        self.array[:] = self.pack(self.state)
        self._copy_tolerance()

    def store(self) -> None:
        self.state[:] = self.unpack(self.array)

    def _copy_tolerance(self) -> None:
        self.atol[: self.size] = self.tolerance.atol.ravel()
        if self.comm.rank == 0:  # a mean stands for all the nodes of its piece
            self.atol[self.size :] = (self.tolerance.of_means / np.sqrt(self.means.counts)).ravel()
