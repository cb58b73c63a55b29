"""The ladder: each node takes its row from the highest rung that accepts it, and goes down where a fault remains.

It serves the surface, tensors, vectors and the interior. Each gives its own rungs, and its own search for faults.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._types import Array
from ..parallel.pickling import Picklable
from ..parallel.sparse import Rows, interleaved
from ..parallel.world import count
from ..surface.graph import Graph

MOST_REPAIRS = 40


@dataclass
class Piece:
    """Rows for some nodes, one matrix a layer."""

    nodes: Array
    layers: list[Rows]


class Rung(Protocol):
    """A way of computing rows, which are exact for polynomials up to `degree`."""

    degree: int

    def rows(self, wanted: Array, layers: int, judge: bool) -> Iterator[Piece]:
        """Yield rows for the `wanted` nodes: one layer for the Laplacian, and three for the gradient.

        With `judge` it leaves out those that it does not trust. All ranks call it together.
        """


class Ladder(Picklable, ABC):
    """`level` is each node's place among the `rungs`, which go from the highest down. The last accepts every node.

    The first few may be `fragile`: their rows are the likeliest cause of a fault.
    """

    def __init__(self, graph: Graph, rungs: Sequence[Rung], fragile: int = 0) -> None:
        self.graph = graph
        self.comm = graph.layout.comm
        self.rungs = rungs
        self.fragile = fragile
        self.bottom = len(rungs) - 1
        self.level = np.zeros(graph.layout.count, np.int8)
        self.repairs = 0
        self.settled = True

    @property
    def degrees(self) -> Array:
        return np.array([rung.degree for rung in self.rungs], np.int8)[self.level]

    @abstractmethod
    def faults(self, laplacian: Rows, is_new: Array) -> Array:
        """Balance the rows round the new ones in place, and mark the nodes at which a mode grows or mass is lost."""

    def settle(self) -> Rows:
        """Return the Laplacian. Wherever it shows a fault, the rows round it go down."""
        is_new = np.ones(len(self.level), bool)
        laplacian = self.merged(self._descend(is_new), 1)[0]
        while count(self.comm, is_new := self.lower(self.faults(laplacian, is_new))):
            pieces = [Piece(np.flatnonzero(~is_new), [laplacian[~is_new]])]
            del laplacian
            laplacian = self.merged(pieces + self._descend(is_new), 1)[0]
        return laplacian

    def lower(self, is_faulty: Array) -> Array:
        """Take the rows round these nodes down a rung, in wider rings the longer it takes. Return those that went.

        Where there are fragile rows, only those go. The others would lose order in vain.
        """
        if not count(self.comm, is_faulty):
            return is_faulty
        within, rings = self.graph.within, 1 + self.repairs // 4
        lowered = within(is_faulty, rings) & (self.level < self.fragile)
        lowered |= within(is_faulty & ~within(lowered, 1), rings) & (self.level < self.bottom)
        if count(self.comm, lowered):
            self.settled = self.repairs < MOST_REPAIRS
            self.repairs += self.settled
            lowered &= self.settled
            self.level[lowered] += 1
        return np.asarray(lowered)

    def rows_of_rungs(self, layers: int) -> list[Rows]:
        """Return unbalanced rows from the rungs that the nodes have."""
        pieces: list[Piece] = []
        for level, rung in enumerate(self.rungs):
            if count(self.comm, self.level == level):
                pieces += rung.rows(self.level == level, layers, judge=False)
        return self.merged(pieces, layers)

    def _descend(self, waiting: Array) -> list[Piece]:
        """Return rows for the waiting nodes, each from the first rung at or below its level that accepts it."""
        pieces = []
        waiting = waiting.copy()
        for level, rung in enumerate(self.rungs):
            wanted = waiting & (self.level <= level)
            for piece in rung.rows(wanted, 1, judge=True) if count(self.comm, wanted) else ():
                self.level[piece.nodes] = level
                waiting[piece.nodes] = False
                pieces.append(piece)
        return pieces

    def merged(self, pieces: list[Piece], layers: int) -> list[Rows]:
        """Return whole blocks in node order. It empties `pieces` as it goes, to hold at most one spare copy."""
        shape = self.graph.layout.count, self.graph.layout.size
        pieces = pieces or [Piece(np.zeros(0, int), [Rows((0, shape[1]))] * layers)]
        places = [piece.nodes for piece in pieces]
        return [interleaved([piece.layers.pop(0) for piece in pieces], places, shape) for _ in range(layers)]
