"""Tangent flows with exact answers."""

import contextlib
from unittest import mock

import numpy as np
from scipy.optimize import root
from scipy.sparse.linalg import LinearOperator
from scipy.special import lpmv

import rbfloi_par as rl
from rbfloi_par.forms.term import Request
from rbfloi_par.linear.field_split import FieldSplit
from rbfloi_par.operators.tangent.calculus import tangent_calculus

# Brandner et al. (SIAM J. Sci. Comput. 2022): by d, the vortex's distance from the pole. From a stream function.
BICONCAVE = {0.0: 0.255538, 0.571892: 0.308288, 0.8: 0.295446, 0.96: 0.245285}


def bare_sphere(n, **options):
    return rl.Operators(rl.Surface(rl.shapes.sphere(n, comm=options.get("comm")).points, **options))


def harmonic(x, degree, order):
    """A spherical harmonic of size 1, and its gradient."""

    def value(x):
        cosine = (x[:, 2] / np.linalg.norm(x, axis=1)).clip(-1, 1)
        return lpmv(order, degree, cosine) * np.cos(order * np.arctan2(x[:, 1], x[:, 0]))

    steps = 1e-3 * np.eye(3)
    slopes = [(8 * (value(x + h) - value(x - h)) - value(x + 2 * h) + value(x - 2 * h)) / 12e-3 for h in steps]
    size = abs(lpmv(order, degree, np.linspace(-1, 1, 99))).max()
    return value(x) / size, np.transpose(slopes) / size


def swirl(x, degree, order):
    return np.cross(x, harmonic(x, degree, order)[1])


def error(ops, values, exact):
    return ops.norm(values - exact) / ops.norm(exact)


def stokes_on_the_sphere(ops, drag=1.0, algebraic=(), **options):
    """The result, and the errors of its velocity and its pressure."""
    x = ops.surface.points
    v = swirl(x, 8, 3)
    p, slope = (10 * part for part in harmonic(x, 6, 2))
    force = (70 + drag) * v + slope
    problem = rl.Equation(
        ops, lambda t, x, v: rl.div(2 * rl.strain(v)) - drag * v + force, incompressible="v", algebraic=algebraic
    )
    result = rl.solve_steady(problem, {"v": [0, 0, 0]}, **options)
    return result, error(ops, result.fields["v"], v), error(ops, result.fields["pressure"], p)


def rossby_haurwitz(ops, viscosity, t_end):
    """The relative errors of the drift and of the decay of a wave of degree 4 on a rotation of rate 1."""
    x = ops.surface.points
    rotation = np.cross([0, 0, 1], x)
    problem = rl.Equation(
        ops, lambda t, x, v: rl.div(2 * viscosity * rl.strain(v)) - rl.grad(v) @ v, incompressible="v"
    )
    wave = rl.solve(problem, {"v": rotation + 0.2 * swirl(x, 4, 3)}, t_end).fields["v"] - rotation

    def amount(angle):
        turn = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
        mode = 0.2 * swirl(x @ turn, 4, 3) @ turn.T
        return ops.integrate((mode * wave).sum(axis=1)) / ops.norm(mode) ** 2

    found = amount(0.9 * t_end) + 1j * amount(0.9 * t_end + np.pi / 6)
    return np.angle(found) / 3 / (0.9 * t_end), np.log(abs(found)) / (-18 * viscosity * t_end) - 1


def biconcave(d, nodes):
    """The distance of the vortex's centre from the pole, from bare points."""

    def level(x):
        return (d**2 + (x**2).sum(axis=1)) ** 3 - 8 * d**2 * (x[:, 1:] ** 2).sum(axis=1) - 0.95**4

    def ridge(r):
        step = (1 - np.tanh(15 * r)) / 2
        return 36 * step**2 * (1 - step) ** 2

    ops = rl.Operators(rl.Surface(rl.shapes.implicit(level, nodes, ([-1.1, -1.6, -1.6], [1.1, 1.6, 1.6])).points))
    x = ops.surface.points
    radii = np.hypot(x[:, 1], x[:, 2]).clip(1e-9)
    strength = ridge(x[:, 0]) * ridge(radii - 1.1) * (1 + x[:, 1] / radii) / 2

    def rates(t, x, v):
        return rl.div(rl.strain(v)) - v + strength * np.cross(rl.normal(x), [1, 0, 0])

    v = rl.solve_steady(rl.Equation(ops, rates, incompressible="v", algebraic="v"), {"v": [0, 0, 0]}, rtol=1e-6)

    def lifted(place):
        across = np.sum(np.square(place))
        return np.array([np.sqrt((0.95**4 + 8 * d**2 * across) ** (1 / 3) - d**2 - across), *place])

    centre = root(lambda place: ops.interpolate(v.fields["v"], lifted(place))[0, 1:], [0.25, 0], options={"eps": 1e-8})
    return np.linalg.norm(lifted(centre.x) - lifted([0, 0]))


@contextlib.contextmanager
def counted_solves():
    """Gives a list of the iterations of each solve for a vector."""
    iterations = []
    solve = FieldSplit.__call__

    def counted(solver, *arguments):
        found = solve(solver, *arguments)
        iterations.append(solver.ksp.getIterationNumber())
        return found

    with mock.patch.object(FieldSplit, "__call__", counted):
        yield iterations


def linearised(problem):
    """The product's own Jacobian about rest, as a real operator on the components of v at the free nodes."""
    names, fields = problem.given_fields("initial", {"v": [0, 0, 0]})
    state = fields.ravel()
    system = problem.discretise(Request(names, (0, 1), steps_in_time=True), state)
    system.restart(0, state)
    jacobian = system.jacobian(0, state)
    calculus = tangent_calculus(problem.ops)
    is_free = ~system.layout.table(system.is_held)[0]

    def product(components):
        values = np.zeros(len(is_free), complex)
        values[is_free] = np.array(components, float).ravel().view(complex)
        change = np.zeros(fields.shape)
        change[:3] = calculus.to_vectors(values).T
        rates = system.layout.table(system.product(jacobian, change.ravel()))
        return calculus.from_vectors(rates[:3].T)[is_free].view(float)

    return LinearOperator((2 * is_free.sum(),) * 2, product, dtype=float)


def decay_rates(problem):
    """Of all modes, ascending."""
    operator = linearised(problem)
    return np.sort(-np.linalg.eigvals(operator @ np.eye(operator.shape[0])).real)
