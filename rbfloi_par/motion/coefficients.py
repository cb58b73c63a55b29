"""Arrays of `surface.data` that a user's functions read. On new nodes, the functions find the new nodes' arrays."""

import contextlib
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import replace
from typing import Any

from .._types import Array
from ..forms.rates import Part


class SurfaceData:
    """While a function runs, `present` stands in for the `given` arrays: in that dict, and in its variables."""

    def __init__(self, given: dict[str, Array]) -> None:
        self.given = given
        self.present: dict[str, Array] = {}

    def reading(self, part: Part) -> Part:
        sources = [part.function] if part.sources is None else part.sources

        def function(*arguments: Any) -> Any:
            with self._standing_in(sources):
                return part.function(*arguments)

        return replace(part, function=function, sources=sources)

    @contextlib.contextmanager
    def _standing_in(self, sources: list[Any]) -> Iterator[None]:
        new = {id(self.given[name]): values for name, values in self.present.items() if name in self.given}
        places = [(self.given, name) for name in self.given]
        places += [place for source in sources if new for place in _variables(source)]
        held = [(holder, name, holder[name]) for holder, name in places if id(holder[name]) in new]
        try:
            for holder, name, old in held:
                holder[name] = new[id(old)]
            yield
        finally:
            for holder, name, old in held:
                holder[name] = old


class _Cell:
    """A variable of an enclosing function, as a dict of one entry."""

    def __init__(self, cell: Any) -> None:
        self.cell = cell

    def __getitem__(self, _: str) -> Any:
        with contextlib.suppress(ValueError):  # it may not be set yet
            return self.cell.cell_contents

    def __setitem__(self, _: str, value: Any) -> None:
        self.cell.cell_contents = value


def _variables(function: Callable[..., Any]) -> list[tuple[Any, str]]:
    """Those of its module, which its helpers share, and of the functions round it."""
    module: MutableMapping[str, Any] = getattr(function, "__globals__", {})
    return [(module, name) for name in module] + [(_Cell(c), "") for c in getattr(function, "__closure__", None) or ()]
