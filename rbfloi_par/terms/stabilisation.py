"""What first derivatives in a user's function need to be stable. It is small on smooth fields, to high order."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from .._types import Array
from ..forms.jacobian import Jacobian
from ..forms.linearisation import Linearisation
from ..forms.operator_cache import OperatorCache
from ..forms.rates import Rates
from ..forms.term import Term
from ..geometry.frames import dots, lengths
from ..io.rows import vector_places
from ..operators.operators import centred
from ..operators.restoration import Restoration, restored
from ..operators.tangent.frames import as_complex, as_vectors, frames_of
from ..parallel.world import MPI, count, largest, reduce, say
from .conditions import Inflow, Placed
from .flow import CROSSING
from .hyperviscosity import Damping, diffusion_suffices, stable_step
from .stabilised import stabilised

# Speed × spacing over diffusivity, up to which diffusion keeps transport stable: always, and if a trial shows it.
PECLET, WIDE_PECLET = 1.0, 4.0
EVERY, WHILE_IDLE = 4, 32  # the most steps between measurements


class Stabilisation(Term):
    """Hyperviscosity on the fields that are carried faster than their own diffusion can smooth. It also keeps the
    function's flux tensors up to date. `cache` has the operators of the surface at rest."""

    what = "damping"

    def __init__(self, rates: Rates, cache: OperatorCache, held: list[Placed], inflow: Inflow | None = None) -> None:
        self.rates = rates
        self.inflow = inflow
        self.cache = cache
        self.comm = cache.comm
        self.is_held = np.any([placed.nodes for placed in held], axis=0)
        self.damping: Damping | None = None
        self.speeds = np.zeros(len(rates.returns))
        self.age = self.interval = 0
        self.peclet = PECLET
        self.tried_on: dict[str, Any] = {}  # what the damping was chosen for
        self.vectors = vector_places(rates.returns)

    @property
    def oscillates(self) -> bool:  # type: ignore[override]
        return self.rates.has_first_derivatives

    @property
    def is_idle(self) -> bool:  # type: ignore[override]
        return self.damping is None

    def work(self) -> float:
        return 200.0 * np.count_nonzero(self.speeds)

    def restart(self, t: float, soon: float, fields: Array) -> None:
        self.interval = 0

    def begin_step(self, t: float, dt: float, fields: Array) -> bool:
        self.age += 1
        if not self.rates.has_first_derivatives or self.age < self.interval:
            return False
        self.age = 0
        found = self.rates.linearise(t + dt / 2, fields)
        self.rates.tensors = found.flux_tensors
        velocities = found.velocities()
        jacobian = found.jacobian()
        self.speeds = self._unresolved(velocities, jacobian, self.peclet)
        if self.speeds.any() and self.damping is None:
            self._begin_damping(t, fields, found, velocities, jacobian)
        if self.speeds.any():
            self.interval = 1 if self.rates.time_dependence.seen else EVERY
        else:
            self.interval = min(2 * self.interval or 1, EVERY if self.rates.tensors else WHILE_IDLE)
        return True

    def _begin_damping(
        self, t: float, fields: Array, found: Linearisation, velocities: Array, jacobian: Jacobian
    ) -> None:
        """Unless a trial shows that diffusion will do."""
        speeds = np.linalg.norm(velocities, axis=2)
        # A flux such as c v is no flow that carries v, and would make the choice depend on the axes.
        mutual = speeds * speeds.transpose(1, 0, 2) if self.rates.has_vectors else speeds
        fastest = reduce(self.comm, mutual.max(axis=2, initial=0), MPI.MAX).argmax()
        row, column = np.unravel_index(fastest, speeds.shape[:2])
        normals = self.cache.ops.surface.normals
        flow = np.cross(normals, np.cross(velocities[row, column].T, normals))
        if not self._unresolved(velocities, jacobian, WIDE_PECLET).any() and self._diffusion_suffices(flow):
            self.peclet = WIDE_PECLET
            self.speeds[:] = 0
        else:
            self.peclet = PECLET
            self.speeds = self._unresolved(velocities, jacobian, PECLET)
            self._choose_damping(flow, found, self.inflow.drainage(t, fields)[row] if self.inflow else np.nan)

    def _unresolved(self, velocities: Array, jacobian: Jacobian, peclet: float) -> Array:
        """Each field's top speed among the nodes where diffusion is too weak for it."""
        domain = self.cache.ops.domain
        speeds = np.linalg.norm(velocities, axis=2)
        speeds = np.sqrt(speeds * speeds.transpose(1, 0, 2)).max(axis=1)
        second, fourth = (np.einsum("iin->in", jacobian.strengths(speeds.shape, power)) for power in (1, 2))
        diffusivity = abs(second) - fourth / domain.spacing**2
        unresolved = speeds * (speeds * domain.mesh.nodes.spacing > peclet * diffusivity)
        return np.asarray(reduce(self.comm, unresolved.max(axis=1, initial=0), MPI.MAX))

    def _diffusion_suffices(self, flow: Array) -> bool:
        """The trial is far cheaper than choosing a damping. It cannot judge the layer at a boundary."""
        ops = self.cache.ops
        return not count(self.comm, ops.surface.boundary) and diffusion_suffices(ops, flow.T.copy(), WIDE_PECLET)

    def _choose_damping(self, flow: Array, found: Linearisation, drainage: Array | float) -> None:
        """From now on first derivatives are those that the damping makes stable."""
        surface = self.cache.ops.surface
        outflow = -dots(flow, surface.mesh.across_boundary)  # `flow` is the rate's derivative by the gradient
        across = np.where(np.isnan(drainage), abs(outflow), (outflow - drainage).clip(0)) * ~self.is_held
        is_flux = any(call.kind == "divergence" for call in found.calls)
        is_dammed = is_flux and largest(self.comm, across) > CROSSING * largest(self.comm, abs(flow))
        if is_dammed:
            say(
                self.comm,
                "warning: the flow crosses a boundary that does not let it through, and the layer there is too thin "
                "for the nodes; Robin(speed, 0) lets it out",
            )
        self._use_damping(flow, bool(is_dammed))

    def _use_damping(self, flow: Array, is_dammed: bool) -> None:
        self.tried_on = {"flow": flow, "is_dammed": is_dammed}
        self.cache.transport, self.damping = stabilised(centred(self.cache.ops), flow.T.copy(), is_dammed)
        say(self.comm, f"transport: {self.damping.name}")

    def notes(self) -> dict[str, Any]:
        interval = 0 if self.rates.tensors else self.interval  # those are not kept, and must be measured at once
        schedule = {"age": self.age, "interval": interval, "peclet": self.peclet, "speeds": self.speeds.tolist()}
        return schedule | self.tried_on

    def recall(self, notes: dict[str, Any]) -> None:
        self.age = notes["age"]
        self.interval = notes["interval"]
        self.peclet = notes["peclet"]
        self.speeds = np.array(notes["speeds"])
        if "flow" in notes and self.damping is None:
            self._use_damping(notes["flow"], notes["is_dammed"])

    @cached_property
    def _frames(self) -> Array:
        return frames_of(self.cache.ops.surface.normals)

    def rate(self, t: float, fields: Array) -> Array:
        return self._damped(
            fields, lambda row, rate: restored(self.cache.integrals, rate, 0.0, self._steps(fields[row]))
        )

    def _steps(self, values: Array) -> Array:
        """How much a field differs from node to node, and so where transport changes it. The damping's own result is
        nearly nothing on a smooth field, and its modulus would put a kink into the rate just there."""
        return lengths(self.cache.ops.domain.mesh.nodes.around(values)[:, 1:4] - values[:, None])

    def _damped(self, fields: Array, restore: Callable[[int, Array], Array]) -> Array:
        rates = np.zeros_like(fields)
        if not self.damping:
            return rates
        speeds = self.speeds.copy()
        for rows in self.vectors:  # whose components in space are as rough as the normals
            if speed := speeds[rows].max():
                damped = self.damping(as_complex(self._frames, fields[rows].T))
                rates[rows] = speed * as_vectors(self._frames, damped).T
            speeds[rows] = 0
        for row in np.flatnonzero(speeds):
            rates[row] = restore(row, speeds[row] * self.damping(fields[row]))
        return rates

    def jacobian(self, t: float, fields: Array) -> Jacobian:
        if not self.rates.has_first_derivatives:
            return Jacobian()
        state = fields.copy()

        @cache  # the damping may set in only later
        def restoration(row: int) -> Restoration:
            assert self.damping
            return Restoration(self.cache.integrals, self.damping(state[row]), 0.0, self._steps(state[row]))

        return Jacobian(product=lambda change: self._damped(change, lambda row, rate: restoration(row)(rate)))

    def longest_step(self) -> float:
        if self.damping is None or not (speed := self.speeds.max()):
            return math.inf
        return stable_step(speed * self.cache.transport.radius, speed * self.damping.radius)


class InteriorStabilisation(Stabilisation):
    """An interior has no damping, so it warns where one would be needed."""

    def _begin_damping(
        self, t: float, fields: Array, found: Linearisation, velocities: Array, jacobian: Jacobian
    ) -> None:
        self.speeds[:] = 0
        if (fast := self._unresolved(velocities, jacobian, WIDE_PECLET)).any():
            self.peclet = 1e100  # so that it is said once
            say(
                self.comm,
                f"warning: at t = {t:g}, {self.rates.returns[fast.argmax()]!r} is carried too fast for the interior's "
                f"nodes, and may oscillate or grow. Keep speed × spacing under {WIDE_PECLET:g} times its diffusivity",
            )
