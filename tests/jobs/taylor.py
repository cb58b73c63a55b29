"""Taylor's test of the Jacobian, for every kind of term and condition: F(u + εv) − F(u) − εJv must fall as ε²."""

import numpy as np

import rbfloi_par as rl
from rbfloi_par import curvature, div, dot, grad, integral, lap, normal
from rbfloi_par.forms.term import Request
from rbfloi_par.motion.remeshing import Remeshing

ball, cap = rl.Operators(rl.shapes.sphere(400)), rl.Operators(rl.shapes.hemisphere(300))


def spin(x):
    return np.cross([0.3, 0.5, 0.8], x)


def on_ball(rates, **settings):
    return rl.Equation(ball, rates, **settings)


def with_slope(t, x, u, v):
    g = grad(u)
    return div(g / np.sqrt(1 + dot(g, g))) + dot(g, grad(v)), div(spin(x) * dot(spin(x), grad(v)) ** 3 + g * v)


def in_place(t, x, u, v):
    rate = lap(u)
    u *= v
    flux = grad(u)
    flux[:, 0] *= v
    return rate + u, div(flux)


CONDITIONS = {
    "u": [rl.Dirichlet(lambda t, x: 1 + t * x[:, 1], lambda x: x[:, 0] > 0), rl.Flux(2, lambda x: x[:, 0] <= 0)],
    "v": rl.Robin(lambda t, x: 2 + t + x[:, 0], 0.5),
}
PROBLEMS = {
    "reactions": on_ball(lambda t, x, u, v: (lap(u) + u * v**2, np.sin(u) / v + t)),
    "fourth order": on_ball(lambda t, x, u, v: (lap(u**3 - 0.1 * lap(u)), -div(v**3 * grad(lap(v) + u)))),
    "coefficients": on_ball(lambda t, x, u, v: (div((2 + x[:, 0]) * grad(u * v)), u * div((v - 1) * grad(u)) + lap(v))),
    "a scar": on_ball(lambda t, x, u, v: (div((x[:, 0] > 0) * v * grad(u)), lap(v))),
    "tensors": on_ball(
        lambda t, x, u, v: (div(v * (rl.fibres(spin(x), 2, 1) @ grad(u))), div(rl.fibres(spin(x), u**2, v) @ grad(v)))
    ),
    "slopes": on_ball(with_slope),
    "transport": on_ball(lambda t, x, u, v: (-div(u * v * spin(x)), -u * dot(spin(x), grad(v)))),
    "integrals": on_ball(lambda t, x, u, v: (integral(u * v) * lap(u), v / integral(lap(u) ** 2 + u) - u**2)),
    "edits in place": on_ball(in_place),
    "a free constant": on_ball(lambda t, x, u, v: (lap(u) - div(u * grad(v)), lap(v) + u - 1), algebraic=["v"]),
    "conditions": rl.Equation(cap, lambda t, x, u, v: (div(v * grad(u)), lap(v) + u**2), boundary=CONDITIONS),
    "conditions on the fields": rl.Equation(
        cap,
        lambda t, x, u, v: (lap(u), lap(v)),
        boundary={
            "u": rl.Flux(lambda t, x, v, u: v**2 - u**3),
            "v": rl.Robin(lambda t, x, u: u**2, lambda t, x, v: 1 / v),
        },
    ),
    "waves": rl.Equation(cap, lambda t, x, u, v: (v, lap(u) - np.sin(u) * v), boundary={"u": rl.Dirichlet(1)}),
    "ready made": rl.ReactionDiffusion(
        cap, {"u": 1, "v": 2}, lambda t, x, u, v: (u * v, -(u**2)), dirichlet={"u": 1}, velocity=lambda t, x: spin(x)
    ),
    "motion": on_ball(
        lambda t, x, u, v: (lap(u) + curvature(x) * v, div(u * grad(v))),
        motion=lambda t, x, u, v: (u * v - curvature(x)) * normal(x),
    ),
}

for name, problem in PROBLEMS.items():
    x = problem.ops.surface.points
    fields = np.array([1 + 0.3 * np.sin(2 * x[:, 0] + x[:, 2]), 1 + 0.4 * x[:, 1] * x[:, 2] + 0.2 * x[:, 0]])
    request = Request(["u", "v"], (0.0, 1.0))
    if problem.motion:
        system = Remeshing(problem, request, fields).system
        state = system.state_of(fields, 0.05 * x.T[::-1])
    else:
        state = fields.ravel()
        system = problem.discretise(request, state, np.inf)
    system.restart(0.3, state)
    system.begin_step(0.3, 0.0, state)
    rows = len(system.layout.rows)
    change = np.concatenate([np.cos(3 * x[:, row % 3] + row) for row in range(rows)]) + 0.1 * system.layout.noise()
    rate = system.rate(0.3, state)
    slope = system.product(system.jacobian(0.3, state), change)
    misses = [system.rate(0.3, state + step * change) - rate - step * slope for step in (1e-3, 1e-4)]
    coarse, fine, size = system.layout.largest(*misses, 1e-4 * slope)
    is_second_order = (np.log10(coarse / fine) > 1.9) | (fine < 1e-7 * size)  # or the row is linear
    assert is_second_order.all() and (fine < 2e-3 * size).all(), (name, coarse, fine, size)
print("second order")
