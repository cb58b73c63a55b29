"""Problems in a ball with exact answers."""

import functools

import numpy as np
from scipy.special import eval_legendre, spherical_jn

import rbfloi_par as rl

# For c′ = Δc, m′ = 0.1 Δm + c − m and ∂c/∂n = m − c, by the harmonic's degree: the rate of decay, and m's amplitude.
MODES = {1: (0.6637103576, 0.4735493556), 2: (1.2451989048, 0.2138675858), 3: (1.9354914764, 0.0869746247)}
# The mean of c in example 3 of the package SMART, by the radius.
PHOSPHORYLATED = {1: 0.7906121554, 10: 0.2561669840}
AXIS = np.array([0.36, 0.48, 0.8])


def bare_ball(nodes, radius=1.0, degree=4):
    surface = rl.Surface(radius * rl.shapes.sphere(nodes).points)
    return rl.Operators(surface), rl.Interior(surface, degree)


ball = functools.cache(bare_ball)


def exchange(ops, interior):
    inside = rl.Equation(interior, lambda t, x, c: rl.lap(c))
    return rl.Equation(ops, lambda t, x, m, c: (0.1 * rl.lap(m) + c - m, m - c), interior=inside)


def mode(degree, t=0.0):
    rate, amplitude = MODES[degree]

    def harmonic(x):
        return np.exp(-rate * t) * eval_legendre(degree, x @ AXIS / np.linalg.norm(x, axis=1))

    return {
        "m": lambda x: amplitude * harmonic(x),
        "c": lambda x: spherical_jn(degree, rate**0.5 * np.linalg.norm(x, axis=1)) * harmonic(x),
    }


def distance(place, values, exact):
    """Relative, in L²."""
    exact = exact(place.domain.points) if callable(exact) else exact
    return place.norm(values - exact) / place.norm(exact)


def decay(ops, interior, degree, **options):
    """The relative errors, over a unit of time, of a mode's rate of decay, of m, and of c."""
    fields = rl.solve(exchange(ops, interior), mode(degree), 1, **options).fields
    start = mode(degree)["m"](ops.surface.points)
    rate = -np.log(ops.integrate(fields["m"] * start) / ops.norm(start) ** 2)
    exact = mode(degree, 1)
    return (
        abs(rate / MODES[degree][0] - 1),
        distance(ops, fields["m"], exact["m"]),
        distance(interior, fields["c"], exact["c"]),
    )


def phosphorylation(ops, interior, radius):
    """The relative error of the mean."""
    inside = rl.Equation(interior, lambda t, x, c: 10 * rl.lap(c) - 10 * c)
    problem = rl.Equation(ops, lambda t, x, c: 50 * radius / 3 * (1 - c), interior=inside)
    c = rl.solve_steady(problem, {"c": 0}).fields["c"]
    return abs(interior.integrate(c) / interior.integrate(1) / PHOSPHORYLATED[radius] - 1)
