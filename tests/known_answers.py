"""Runs whose error is known. Each gives a function that solves, with any further arguments, and the exact answer."""

from functools import partial

import numpy as np
import scipy.sparse
from numpy.polynomial.legendre import Legendre
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from support import cube_lattice, fibonacci, plane_wave, plate, unit, zone

import rbfloi_par as rl


def heat(t, x, u):
    return rl.lap(u)


def decay(n=1000, harmonic=5, degree=4, **stepping):
    ops = rl.Operators(rl.shapes.sphere(n), degree)
    mode = Legendre.basis(harmonic)(ops.surface.points[:, 2])
    t_end = 2 / (harmonic * (harmonic + 1))
    stepping = {"dt": t_end / stepping.pop("steps"), **stepping} if "steps" in stepping else stepping
    return partial(rl.solve, rl.Equation(ops, heat), {"u": mode}, t_end, **stepping), np.exp(-2) * mode


def screened(shape, surface, degree=4, k=(2.0, 1.5, 2.5)):
    """(1 − Δ)u = f, for a plane wave."""
    ops = rl.Operators(surface(), degree)
    u, _, laplacian = plane_wave(shape, unit(ops.surface.points) if shape == "sphere" else ops.surface.points, k)
    problem = rl.Equation(ops, lambda t, x, u, f=u - laplacian: rl.lap(u) - u + f)
    return partial(rl.solve_steady, problem, {"u": 0}), u


def cap(n, held):
    ops = rl.Operators(rl.shapes.hemisphere(n))
    x, y, z = ops.surface.points.T
    s = x + y
    u = np.exp(s) * (z if held else 1)
    f = u * (1 + s * s + 4 * s if held else s * s + 2 * s - 1)
    problem = rl.Equation(ops, lambda t, x, u: rl.lap(u) - u + f, boundary={"u": rl.Dirichlet(0)} if held else None)
    return partial(rl.solve_steady, problem, {"u": 0}), u


def band(rings):
    ops = rl.Operators(rl.Surface(zone(rings)))
    z = ops.surface.points[:, 2]
    u = np.exp(2 * z)
    flux = 2 * u * np.sqrt(1 - z * z) * np.sign(z)
    f = u - u * (4 * (1 - z * z) - 4 * z)
    problem = rl.Equation(ops, lambda t, x, u: rl.lap(u) - u + f, boundary={"u": rl.Flux(flux)})
    return partial(rl.solve_steady, problem, {"u": 0}), u


def square(m):
    points, triangles = plate(m)
    ops = rl.Operators(rl.Surface(points, triangles=triangles))
    x, y, _ = ops.surface.points.T
    mode = np.cos(2 * np.pi * x) * np.cos(np.pi * y)
    return partial(rl.solve, rl.Equation(ops, heat), {"u": mode}, 0.02, rtol=1e-7), np.exp(-0.1 * np.pi**2) * mode


def bistable(u, threshold):
    return u * (1 - u) * (u - threshold)


def front(sharpness, threshold=0.3, n=1500, degree=4, is_step=False):
    """A bistable front crosses a third of the sphere. `sharpness` is the spacing over the root of the diffusivity."""
    ops = rl.Operators(rl.shapes.sphere(n), degree)
    width = ops.surface.spacing / sharpness
    t_end = 1.1 / (2**0.5 * (0.5 - threshold) * width)

    def first(angle):
        return 1 / (1 + np.exp(((angle - 1.1) / (2**0.5 * width) * (100 if is_step else 1)).clip(-99, 99)))

    cells = 2000
    angles = (np.arange(cells) + 0.5) * np.pi / cells
    faces = np.sin(np.arange(1, cells) * np.pi / cells) * (width * cells / np.pi) ** 2
    diffusion = scipy.sparse.diags([faces, -np.append(faces, 0) - np.append(0, faces), faces], [-1, 0, 1])
    diffusion = scipy.sparse.diags(1 / np.sin(angles)) @ diffusion
    accuracy = {"jac_sparsity": diffusion, "rtol": 1e-7, "atol": 1e-9}
    line = solve_ivp(lambda t, u: diffusion @ u + bistable(u, threshold), (0, t_end), first(angles), "BDF", **accuracy)
    polar = np.arccos(ops.surface.points[:, 2])
    problem = rl.Equation(ops, lambda t, x, u: width**2 * rl.lap(u) + bistable(u, threshold))
    return partial(rl.solve, problem, {"u": first(polar)}, t_end), np.interp(polar, angles, line.y[:, -1])


def wave(n, harmonic):
    ops = rl.Operators(rl.shapes.sphere(n))
    mode = Legendre.basis(harmonic)(ops.surface.points[:, 2])
    problem = rl.Equation(ops, lambda t, x, u, v: (v, rl.lap(u)))
    return partial(rl.solve, problem, {"u": mode, "v": 0}, 4 * np.pi / (harmonic * (harmonic + 1)) ** 0.5), mode


def spin(n, scheme):
    ops = rl.Operators(rl.shapes.sphere(n))
    x = ops.surface.points
    problem = rl.Advection(ops, lambda t, x: np.cross([1.0, 0, 0], x))
    return partial(rl.solve, problem, {"u": np.exp(8 * x[:, 2])}, np.pi, scheme=scheme), np.exp(-8 * x[:, 2])


def growing(n, **stepping):
    """On a sphere of radius 1 + t."""
    ops = rl.Operators(rl.shapes.sphere(n))
    mode = Legendre.basis(3)(ops.surface.points[:, 2])
    problem = rl.Equation(ops, heat, motion=lambda t, x, u: x / (1 + t))
    return partial(rl.solve, problem, {"u": mode}, 0.25, **stepping), mode * np.exp(-12 * 0.2) / 1.25**2


def scattered(n, seed=0):
    return rl.Surface(unit(np.random.default_rng(seed).normal(size=(n, 3))))


def scanned(n, noise):
    """Jittered nodes, noisy by this share of their spacing."""
    moves = np.random.default_rng(0).normal(size=(n, 4)) * (4 * np.pi / n) ** 0.5
    return rl.Surface(unit(fibonacci(n) + 0.15 * moves[:, :3]) * (1 + noise * moves[:, 3:]))


def on_a_cube(m):
    """A mode that each face shares with its neighbours, without a kink at any edge."""
    ops = rl.Operators(rl.Surface(cube_lattice(m)))
    mode = np.prod(np.cos(2 * np.pi * ops.surface.points), axis=1)
    return partial(rl.solve, rl.Equation(ops, heat), {"u": mode}, 0.02), np.exp(-0.16 * np.pi**2) * mode


def _off_torus(shape, points):
    x = points - shape[:3]
    return np.hypot(np.hypot(x[:, 0], x[:, 1]) - shape[3], x[:, 2]) - shape[4]


def scanned_torus(data):
    """A public triangulation of a torus, in single precision."""
    surface = rl.Surface.read(data / "torus.STL")
    fit = least_squares(_off_torus, [0, 0, 0, 1, 0.5], args=[surface.points]).x
    x = surface.points - fit[:3]
    ring = np.hypot(x[:, 0], x[:, 1])
    major, minor = fit[3:]
    f = x[:, 2] * (1 + (2 - major / ring) / minor**2)
    problem = rl.Equation(rl.Operators(surface), lambda t, x, u: rl.lap(u) - u + f)
    return partial(rl.solve_steady, problem, {"u": 0}), x[:, 2]


PROBLEMS = {
    "heat, space": partial(decay, rtol=1e-8),
    "heat, few nodes": partial(decay, 300, 9),
    "heat, degree 1": partial(decay, degree=1),
    "heat, degree 2": partial(decay, degree=2),
    "heat, degree 6": partial(decay, 600, 8, 6, rtol=1e-8),
    "heat, degree 8": partial(decay, 600, 10, 8, rtol=1e-8),
    "heat, loose tolerance": partial(decay, harmonic=2, rtol=1e-3),
    "heat, arkimex": partial(decay, harmonic=2, rtol=1e-3, scheme="arkimex"),
    "heat, 7 steps of bdf1": partial(decay, harmonic=2, scheme="bdf1", steps=7),
    "heat, 40 steps of sbdf2": partial(decay, harmonic=2, scheme="sbdf2", steps=40),
    "heat, 5 fixed steps": partial(decay, harmonic=2, steps=5),
    "torus": partial(screened, "torus", partial(rl.shapes.torus, 2400)),
    "torus, bare": partial(screened, "torus", lambda: rl.Surface(rl.shapes.torus(4000).points)),
    "torus, bare and coarse": partial(screened, "torus", lambda: rl.Surface(rl.shapes.torus(1200).points)),
    "red blood cell": partial(screened, "red_blood_cell", partial(rl.shapes.red_blood_cell, 1500)),
    "random nodes": partial(screened, "sphere", partial(scattered, 1500)),
    "scan": partial(screened, "sphere", partial(scanned, 2000, 0.01)),
    "scan, short waves": partial(screened, "sphere", partial(scanned, 2000, 0.02), k=(8.0, 6.0, 7.0)),
    "rim, held": partial(cap, 400, held=True),
    "rim, no flux": partial(cap, 1000, held=False),
    "rim, flux": partial(band, 14),
    "rim, corners": partial(square, 21),
    "front, resolved": partial(front, 2.0),
    "front, marginal": partial(front, 3.0),
    "front, too sharp": partial(front, 5.0),
    "wave": partial(wave, 1000, 5),
    "transport": partial(spin, 1200, "rk4"),
    "transport, semi-Lagrangian": partial(spin, 1200, "semi-lagrangian"),
    "moving": partial(growing, 600, rtol=1e-3),
}
