"""A dozen ordinary equations, as a user would write them. They use only names that every release has."""

import numpy as np
from scipy.special import eval_legendre

import rbfloi_par as rl

EQUATIONS = {}


def equation(radius, t_end):
    """Registers a function of the unit sphere's points that returns rates and initial data."""

    def register(function):
        EQUATIONS[function.__name__] = function, radius, t_end
        return function

    return register


def prepared(name, nodes):
    """The arguments of `solve`, with the Laplacian and the weights built."""
    function, radius, t_end = EQUATIONS[name]
    ops = rl.Operators(rl.shapes.sphere(nodes, radius=radius))
    _ = ops.weights
    rates, initial = function(ops.surface.points / radius)
    return rl.Equation(ops, rates), initial, t_end


def angle(x):
    return np.arccos(np.clip(x @ [0.36, 0.48, 0.8], -1, 1))


def bump(x, width):
    return np.exp(-((angle(x) / width) ** 2))


def ripples(x):
    return np.sin(x @ [[4, 1, -2], [-1, 3, 4], [2, -4, 1]] + [0.3, 1.1, 2.0]).mean(axis=1)


@equation(1, 8)
def fisher(x):
    return lambda t, x, u: 0.01 * rl.lap(u) + u * (1 - u), {"u": bump(x, 0.3)}


@equation(1, 0.5)
def allen_cahn(x):
    return lambda t, x, u: rl.lap(u) + 100 * (u - u**3), {"u": np.tanh((1.2 - angle(x)) / 0.141)}


@equation(1, 30)
def schnakenberg(x):
    def rates(t, x, u, v):
        return 0.005 * rl.lap(u) + 0.1 - u + u**2 * v, 0.1 * rl.lap(v) + 0.9 - u**2 * v

    return rates, {"u": 1 + 0.1 * ripples(x), "v": 0.9}


@equation(6, 250)
def heartbeat(x):
    site = 0.3 * bump(x, 0.4)

    def rates(t, x, v, h):
        current = h * v * v * (1 - v) / 0.3 - v / 6 + site * (5 <= t < 7)
        return 0.2 * rl.lap(v) + current, np.where(v < 0.13, (1 - h) / 120, -h / 150)

    return rates, {"v": 0.0, "h": 1.0}


@equation(5, 1)
def calcium_buffer(x):
    def rates(t, x, ca, free, bound):
        binding = 100 * ca * free - 100 * bound
        return 20 * rl.lap(ca) - binding, rl.lap(free) - binding, rl.lap(bound) + binding

    return rates, {"ca": 0.1 + 50 * bump(x, 0.5), "free": 100.0, "bound": 10.0}


@equation(5, 10)
def ginzburg_landau(x):
    def rates(t, x, a, b):
        w = a + 1j * b
        change = w + (1 + 2j) * (rl.lap(a) + 1j * rl.lap(b)) - (1 - 0.3j) * abs(w) ** 2 * w
        return change.real, change.imag

    return rates, {"a": np.cos(2 * x[:, 2]), "b": 0.5 * np.sin(2 * x[:, 2])}


@equation(1, 2)
def nonlinear_diffusion(x):
    def rates(t, x, u):
        return rl.div(0.05 * (1 + u**2) * rl.grad(u)) - u / (2 + u)

    return rates, {"u": 1 + ripples(x)}


@equation(1, 6)
def keller_segel(x):
    def rates(t, x, u, c):
        return rl.lap(u) - 5 * rl.div(u / (1 + 0.1 * u) * rl.grad(c)), rl.lap(c) + u - c

    return rates, {"u": 1 + 0.2 * x[:, 2], "c": 1.0}


@equation(1, 0.5)
def cahn_hilliard(x):
    return lambda t, x, u: rl.lap(u**3 - u - 0.02 * rl.lap(u)), {"u": 0.1 + 0.3 * ripples(x)}


@equation(6.5, 20)
def swift_hohenberg(x):
    def rates(t, x, u):
        return 0.3 * u - (u + 2 * rl.lap(u) + rl.lap(rl.lap(u))) - u**3

    return rates, {"u": 0.1 * eval_legendre(6, x[:, 2]) + 0.05 * ripples(x)}


@equation(1, 1.5)
def burgers(x):
    south = x[:, 2:] * x - [0, 0, 1]
    return lambda t, x, u: 0.03 * rl.lap(u) - rl.div(0.5 * u**2 * south), {"u": bump(x, 0.5)}


@equation(6, 6)
def sine_gordon(x):
    return lambda t, x, u, v: (v, rl.lap(u) - np.sin(u)), {"u": 4 * np.arctan(np.exp(7 - 6 * angle(x))), "v": 0.0}
