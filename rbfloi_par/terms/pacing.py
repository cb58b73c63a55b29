"""Stimuli at given sites and times."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, finite, positive
from .._types import Array
from ..parallel.world import count
from ..surface import Surface
from ..surface.values import local_field


@dataclass(frozen=True)
class Pacing:
    """A stimulus(t, x) that is made of trains of pulses, each with a site, times, a duration and a strength."""

    trains: tuple[tuple[Any, Array, float, float], ...]

    def __call__(self, t: float, x: Array) -> Array:
        total = np.zeros(len(x))
        for site, times, duration, strength in self.trains:
            if pulses := np.count_nonzero((times <= float(t)) & (float(t) < times + duration)):
                total += pulses * strength * np.asarray(site(x) if callable(site) else site)
        return total

    def __add__(self, other: "Pacing") -> "Pacing":
        return Pacing(self.trains + other.trains) if isinstance(other, Pacing) else NotImplemented

    @property
    def switches(self) -> list[float]:
        return [time for _, times, duration, _ in self.trains for time in [*times, *(times + duration)]]

    def on(self, surface: Surface) -> "Pacing":
        """With each site as a checked local array."""
        trains = tuple((local_field(surface, "the paced site", site), *rest) for site, *rest in self.trains)
        if not all(count(surface.comm, train[0] != 0) for train in trains):
            raise InputError("the paced site holds no node: is it in the surface's units, and wider than the spacing?")
        return Pacing(trains)  # type: ignore[arg-type]


def pace(site: Any, times: Iterable[float] | float = 0.0, *, duration: float = 2.0, strength: float = 50.0) -> Pacing:
    """A stimulus of `strength` mV/ms for `duration` ms from each of the `times`. Stimuli are joined with +.

    `site` is a local mask, or a function of the points that gives one. Numbers in place of the mask scale the strength.
    """
    starts = [finite("each of the times", time) for time in (times if isinstance(times, Iterable) else [times])]
    return Pacing(((site, np.array(starts), positive("duration", duration), finite("strength", strength)),))
