"""Named models that run on any surface.

Each function takes `Operators` and returns a `Model`. Coefficients left at None scale with the surface's area, so
the pattern does not depend on units, and are raised if the nodes are too few to resolve it.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._errors import InputError, finite, non_negative, positive, whole_number
from ._types import Array
from .cells.model import CellModel
from .forms.notation import div, fibres, grad, lap
from .operators import Operators
from .parallel.partition import bounding_box
from .parallel.world import largest, reduce
from .terms import CahnHilliard, Equation, Monodomain, ReactionDiffusion, pace

__all__ = [
    "Model",
    "allen_cahn",
    "cahn_hilliard",
    "fitzhugh_nagumo",
    "gray_scott",
    "heat",
    "keller_segel",
    "mitchell_schaeffer",
    "monodomain",
    "stripes",
    "turing",
    "wave",
]


@dataclass
class Model:
    """The arguments of `solve`, and the parameter values used."""

    problem: Equation
    initial: dict[str, Any]
    t_end: float
    parameters: dict[str, float] = field(default_factory=dict)
    rtol: float = 1e-3  # keeps a pattern's error below 1%
    arrival: dict[str, float] | None = None
    probes: Any = None


def _model(name: str, problem: Equation, initial: dict[str, Any], t_end: float, **parameters: float) -> Model:
    problem.description = {
        "name": name,
        **{key: finite(key, value) for key, value in parameters.items()},
    } | problem.description
    return Model(problem, initial, t_end, parameters)


def _area(ops: Operators) -> float:
    return float(ops.surface.size * ops.surface.spacing**2)


def _scaled(ops: Operators, name: str, given: float | None, per_area: float, per_node: float) -> float:
    """A squared length: a share of the area, but no less than `per_node` times the area of a node."""
    if given is not None:
        return positive(name, given)
    return float(f"{_area(ops) * max(per_area, per_node / ops.surface.size):.3g}")


def _centred(ops: Operators) -> Array:
    low, high = bounding_box(ops.surface.comm, ops.surface.points)
    return ops.surface.points - (low + high) / 2


def _blobs(ops: Operators, wavelength: float, seed: int) -> Array:
    """A smooth random field of about unit size: a sum of plane waves."""
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    x = _centred(ops)
    directions = generator.normal(size=(12, 3))
    phases = generator.uniform(0, 2 * np.pi, 12)
    waves = 2 * np.pi / wavelength * directions / np.linalg.norm(directions, axis=1)[:, None]
    return sum((np.sin(x @ wave + shift) for wave, shift in zip(waves, phases, strict=True)), 0 * x[:, 0]) / 6**0.5


def heat(ops: Operators, *, diffusion: float | None = None, seed: int = 0) -> Model:
    """Warm patches that spread."""
    diffusion = _scaled(ops, "diffusion", diffusion, 5e-4, 0)
    initial = {"u": (1 + np.tanh(2 * _blobs(ops, 0.3 * _area(ops) ** 0.5, seed))) / 2}
    return _model("heat", ReactionDiffusion(ops, {"u": diffusion}), initial, 1.0, diffusion=diffusion, seed=seed)


def turing(
    ops: Operators,
    *,
    delta1: float | None = None,
    delta2: float | None = None,
    tau1: float = 0.02,
    tau2: float = 0.2,
    alpha: float = 0.899,
    beta: float = -0.91,
    gamma: float | None = None,
    seed: int = 0,
) -> Model:
    """Spots, with the constants of Shankar, Narayan and Kirby (2018). `gamma` defaults to −alpha."""
    delta2 = _scaled(ops, "delta2", delta2, 2.2e-4, 0.5)
    delta1 = float(f"{0.516 * delta2:.4g}") if delta1 is None else delta1
    gamma = -alpha if gamma is None else gamma

    def reaction(t: float, x: Array, u: Array, v: Array) -> tuple[Array, Array]:
        exchange = u * v * (alpha * tau1 * v + tau2)
        return alpha * u + v - exchange, beta * v + gamma * u + exchange

    problem = ReactionDiffusion(ops, {"u": delta1, "v": delta2}, reaction)
    initial = {"u": ops.surface.random(seed, -0.5, 0.5), "v": ops.surface.random(seed + 1, -0.5, 0.5)}
    rates = {"tau1": tau1, "tau2": tau2, "alpha": alpha, "beta": beta, "gamma": gamma}
    return _model("turing", problem, initial, 800.0, delta1=delta1, delta2=delta2, **rates, seed=seed)


def stripes(
    ops: Operators,
    *,
    delta1: float | None = None,
    delta2: float | None = None,
    tau1: float = 3.5,
    tau2: float = 0.0,
    seed: int = 0,
) -> Model:
    """The Turing system with the constants for stripes of Lehto, Shankar and Wright (2017)."""
    model = turing(ops, delta1=delta1, delta2=delta2, tau1=tau1, tau2=tau2, seed=seed)
    model.problem.description["name"], model.t_end = "stripes", 4000.0
    return model


def fitzhugh_nagumo(
    ops: Operators,
    *,
    delta1: float | None = None,
    delta2: float = 0.0,
    a: float = 0.75,
    b: float = 0.02,
    epsilon: float = 0.02,
) -> Model:
    """Spiral waves in an excitable medium."""
    delta1 = _scaled(ops, "delta1", delta1, 4.9e-4, 5.8)
    a, epsilon = positive("a", a), positive("epsilon", epsilon)

    def reaction(t: float, x: Array, u: Array, v: Array) -> tuple[Array, Array]:
        # The exact u stays in [0, 1]. The modulus pulls an overshoot back, where the plain cubic could run away.
        excess = u - (v + b) / a
        return u * (1 - u) * np.where(u > 1, abs(excess), excess) / epsilon, u - v

    x, y, z = (_centred(ops) * (80.9 / _area(ops)) ** 0.5).T  # in the units of the paper's cyclide
    initial = {"u": (1 + np.tanh(5 * x + y)) / 2, "v": (1 - np.tanh(10 * z)) / 2}
    problem = ReactionDiffusion(ops, {"u": delta1, "v": delta2}, reaction)
    return _model("fitzhugh_nagumo", problem, initial, 20.0, delta1=delta1, delta2=delta2, a=a, b=b, epsilon=epsilon)


def gray_scott(
    ops: Operators,
    *,
    du: float | None = None,
    dv: float | None = None,
    feed: float = 0.035,
    kill: float = 0.06,
    seed: int = 0,
) -> Model:
    """Labyrinths that grow from seeded patches."""
    du = _scaled(ops, "du", du, 2e-5, 0.3)
    dv = du / 2 if dv is None else dv

    def reaction(t: float, x: Array, u: Array, v: Array) -> tuple[Array, Array]:
        conversion = u * v * v
        return feed * (1 - u) - conversion, conversion - (feed + kill) * v

    patches = (1 + np.tanh(4 * (_blobs(ops, 35 * du**0.5, seed) - 0.5))) / 2
    problem = ReactionDiffusion(ops, {"u": du, "v": dv}, reaction)
    initial = {"u": 1 - patches / 2, "v": patches / 4}
    return _model("gray_scott", problem, initial, 2000.0, du=du, dv=dv, feed=feed, kill=kill, seed=seed)


def allen_cahn(ops: Operators, *, diffusion: float | None = None, seed: int = 0) -> Model:
    """Two phases whose borders straighten."""
    diffusion = _scaled(ops, "diffusion", diffusion, 5e-5, 0.4)
    problem = ReactionDiffusion(ops, {"u": diffusion}, lambda t, x, u: u - u * u * u)
    return _model("allen_cahn", problem, {"u": ops.surface.random(seed)}, 15.0, diffusion=diffusion, seed=seed)


def cahn_hilliard(ops: Operators, *, mobility: float | None = None, gamma: float | None = None, seed: int = 0) -> Model:
    """Two phases that separate and keep their mass."""
    gamma = _scaled(ops, "gamma", gamma, 2e-4, 0.8)
    mobility = float(f"{gamma / 0.012:.3g}") if mobility is None else mobility
    problem = CahnHilliard(ops, mobility, gamma)
    initial = {"c": ops.surface.random(seed, -0.5, 0.5)}
    return _model("cahn_hilliard", problem, initial, 2.0, mobility=mobility, gamma=gamma, seed=seed)


def _from_one_end(ops: Operators) -> Array:
    """The distance in space from the node that lies farthest along a slanted axis."""
    surface = ops.surface
    height = ops.surface.points @ [0.36, 0.48, 0.8]
    end = surface.points[height == largest(surface.comm, height)]
    return np.linalg.norm(
        surface.points - reduce(surface.comm, end.sum(axis=0)) / reduce(surface.comm, len(end)), axis=1
    )


def mitchell_schaeffer(
    ops: Operators,
    *,
    along: float | None = None,
    across: float | None = None,
    tau_in: float = 0.3,
    tau_out: float = 6.0,
    tau_open: float = 120.0,
    tau_close: float = 150.0,
    gate: float = 0.13,
    period: float = 500.0,
    paced: Any = None,
) -> Model:
    """Heartbeats, in milliseconds (Mitchell and Schaeffer, 2003), along the surface's "fibres" if it has any.

    The nodes of the local mask `paced`, by default at one end, get a stimulus of 2 ms in each `period`.
    """
    directions = ops.surface.data.get("fibres")
    ratio = 1.0 if directions is None else 0.55 / 0.15  # as in atrial tissue
    along = _scaled(ops, "along", along, 5.5e-5, 1.25 * ratio)  # four nodes across the slowest front
    across = float(f"{along / ratio:.3g}") if across is None else non_negative("across", across)
    tensor = None if directions is None else np.array(fibres(directions, along, across))
    if tensor is not None:
        tensor.flags.writeable = False  # so that it is neither copied nor compared at each call
    site = _from_one_end(ops) < 6 * along**0.5 if paced is None else np.asarray(paced)
    times = {"tau_in": tau_in, "tau_out": tau_out, "tau_open": tau_open, "tau_close": tau_close, "period": period}
    for name, value in times.items():
        positive(name, value)

    def rates(t: float, x: Array, v: Array, h: Array) -> tuple[Array, Array]:
        current = v * (h * v * (1 - v) / tau_in - 1 / tau_out) + (0.2 * site if t % period < 2 else 0)
        spread = along * lap(v) if tensor is None else div(tensor @ grad(v))
        return spread + current, np.where(v < gate, (1 - h) / tau_open, h / -tau_close)

    problem = Equation(ops, rates)
    initial = {"v": 0.0, "h": 1.0}
    model = _model("mitchell_schaeffer", problem, initial, 400.0, along=along, across=across, gate=gate, **times)
    model.arrival = {"v": 0.5}
    return model


def monodomain(
    ops: Operators,
    cell: CellModel,
    *,
    along: float | None = None,
    across: float | None = None,
    period: float = 1000.0,
    beats: int = 1,
    prepace: int = 0,
    strength: float = 50.0,
    paced: Any = None,
    save: Any = (),
    **parameters: float,
) -> Model:
    """Heartbeats of this cell, in millimetres and milliseconds, along the surface's "fibres" if it has any.

    The nodes of the local mask `paced`, by default at one end, get `beats` stimuli of 2 ms, one in each `period`. The
    cell is first paced alone for `prepace` beats. Other `parameters` are the cell's.
    """
    surface = ops.surface
    directions = surface.data.get("fibres")
    if directions is None and across is not None:
        raise InputError('across needs directions, in surface.data["fibres"]; along is the diffusion without them')
    along = positive("along", (0.1 if directions is None else 0.3) if along is None else along)
    across = non_negative("across", float(f"{along / 3:.3g}") if across is None else across)
    if surface.spacing > 10 * along**0.5:
        raise InputError(
            f"the nodes are {surface.spacing:.3g} apart, and a front is about {along**0.5:.1g} mm wide: is the surface "
            "in millimetres? scale= (--scale) converts it"
        )
    times = positive("period", period) * np.arange(whole_number("beats", beats, 1))
    cell = cell.paced(prepace, period, duration=2.0, strength=strength, parameters=parameters)
    site = _from_one_end(ops) < 5 * along**0.5 if paced is None else paced
    diffusion = along if directions is None else fibres(directions, along, across)
    problem = Monodomain(ops, cell, diffusion, pace(site, times, strength=strength), save=save)
    used = {"along": along} | ({} if directions is None else {"across": across})
    used |= {"period": period, "prepace": prepace, "strength": strength}
    model = _model("monodomain", problem, cell.initial, times[-1] + 600.0, **used)
    model.parameters |= {"beats": beats, **parameters}
    model.rtol = 1e-5
    return model


def keller_segel(
    ops: Operators, *, diffusion: float | None = None, chi: float = 5.0, growth: float = 1.0, seed: int = 0
) -> Model:
    """Cells u that climb the gradient of their own signal c, and gather in spots. Logistic `growth` bounds them."""
    diffusion = _scaled(ops, "diffusion", diffusion, 3e-4, 5.0)

    def rates(t: float, x: Array, u: Array, c: Array) -> tuple[Array, Array]:
        return diffusion * (lap(u) - chi * div(u * grad(c))) + growth * u * (1 - u), diffusion * lap(c) + u - c

    initial = {"u": 1 + 0.1 * _blobs(ops, 6 * diffusion**0.5, seed), "c": 1.0}
    return _model(
        "keller_segel", Equation(ops, rates), initial, 20.0, diffusion=diffusion, chi=chi, growth=growth, seed=seed
    )


def wave(ops: Operators, *, speed: float | None = None, width: float | None = None) -> Model:
    """A ring that spreads from one end: u is the height, and v its rate."""
    speed = float(f"{_area(ops) ** 0.5 / 2:.3g}") if speed is None else positive("speed", speed)
    width = (
        positive("width", width) if width is not None else float(f"{_scaled(ops, 'width', None, 3e-3, 16) ** 0.5:.3g}")
    )
    problem = Equation(ops, lambda t, x, u, v: (v, speed**2 * lap(u)))
    initial = {"u": np.exp(-((_from_one_end(ops) / width) ** 2)), "v": 0.0}
    return _model("wave", problem, initial, 1.0, speed=speed, width=width)
