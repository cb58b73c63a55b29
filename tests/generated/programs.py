"""Equations of one to three fields, composed at random from ordinary terms.

A term is a function of (c, s, p, u, v): the calculus, the time and the points without units, the term's own field and
another. Fields stay near 1 and smooth, so that a thousand nodes resolve them.
"""

from types import SimpleNamespace

import numpy as np
from scipy.interpolate import CubicSpline

import rbfloi_par as rl

from .spectral import Meridian

UPTAKE = CubicSpline([0, 0.5, 1, 1.5, 2, 3], [0, 0.3, 0.45, 0.5, 0.55, 0.6])
TABLE = np.linspace(0, 4, 81)


def mean(c, u):
    return c.integral(u) / c.integral(1)


def south(p):
    return p[:, 2:] * p - [0, 0, 1]


def fibres(p, along):
    return np.eye(3) + along[:, None, None] * south(p)[:, :, None] * south(p)[:, None]


def times(tensor, vector):
    """The package reads `@` node by node. NumPy needs to be told."""
    return np.einsum("iab,ib->ia", tensor, vector) if type(vector) is np.ndarray else tensor @ vector


def slope_squared(c, u):
    return c.dot(c.grad(u), c.grad(u))


DIFFUSION = {
    "plain": lambda c, s, p, u, v: c.lap(u),
    "in space": lambda c, s, p, u, v: c.div((1 + 0.5 * p[:, 2:]) * c.grad(u)),
    "in time": lambda c, s, p, u, v: (1 + 0.8 * np.sin(9 * s)) * c.lap(u),
    "in space and time": lambda c, s, p, u, v: c.div((1 + 0.6 * np.sin(5 * s + 2 * p[:, 2:])) * c.grad(u)),
    "in a window": lambda c, s, p, u, v: (30 if c.is_on(s) else 0.3) * c.lap(u),
    "of the field": lambda c, s, p, u, v: c.div((0.3 + u**2)[:, None] * c.grad(u)),
    "of another": lambda c, s, p, u, v: c.div(c.grad(u) / (0.5 + v**2)[:, None]),
    "of a power": lambda c, s, p, u, v: c.lap(u**2) / 2,
    "of the slope": lambda c, s, p, u, v: c.div(c.grad(u) / np.sqrt(1 + slope_squared(c, u))[:, None]),
    "of the mean": lambda c, s, p, u, v: mean(c, u**2) * c.lap(u),
    "from a table": lambda c, s, p, u, v: c.div(np.interp(u, TABLE, 1 + np.tanh(TABLE - 1))[:, None] * c.grad(u)),
    "with a capacity": lambda c, s, p, u, v: c.lap(u) / (1.5 + p[:, 2]),
    "tensor": lambda c, s, p, u, v: c.div(times(fibres(p, 2 + 0 * p[:, 2]), c.grad(u))),
    "tensor of a field": lambda c, s, p, u, v: c.div(times(fibres(p, np.asarray(v) ** 2), c.grad(u))),
    "tensor by dot": lambda c, s, p, u, v: c.div(0.5 * c.grad(u) + south(p) * c.dot(south(p), c.grad(u))[:, None]),
}
OTHERS = {
    "fourth order": lambda c, s, p, u, v: -0.01 * c.lap(c.lap(u)),
    "thin film": lambda c, s, p, u, v: -0.005 * c.div((u**2)[:, None] * c.grad(c.lap(u))),
    "cross-diffusion": lambda c, s, p, u, v: 0.01 * c.lap(u * v),
    "chemotaxis": lambda c, s, p, u, v: -0.015 * c.div((u / (1 + u))[:, None] * c.grad(v)),
    "flux": lambda c, s, p, u, v: -0.3 * c.div(u[:, None] * south(p)),
    "advection": lambda c, s, p, u, v: -0.6 * np.cos(4 * s) * c.dot(south(p), c.grad(u)),
    "Burgers": lambda c, s, p, u, v: -0.15 * c.div((u * v)[:, None] * south(p)),
    "growth of slopes": lambda c, s, p, u, v: 0.1 * slope_squared(c, u),
    "logistic": lambda c, s, p, u, v: u * (1.5 - u - 0.3 * v),
    "Hill": lambda c, s, p, u, v: v**2.5 / (1 + v**2.5) - 0.5 * u,
    "stiff exchange": lambda c, s, p, u, v: 3e3 * (1 + 0.2 * np.tanh(v - 1) + 0.2 * p[:, 2] - u) * u,
    "pool": lambda c, s, p, u, v: 2 * (1.2 - mean(c, u)) * v / (1 + v),
    "share": lambda c, s, p, u, v: 0.5 * (v / mean(c, v) - u),
    "pulse": lambda c, s, p, u, v: 0.3 / c.length * (1 + 0.5 * p[:, 2]) * c.is_on(s),
    "pulse behind a test": lambda c, s, p, u, v: 0.2 / c.length if c.integral(v) > 0 and c.is_on(s) else 0.0,
    "switch": lambda c, s, p, u, v: -0.7 * u if s > c.start else 0.3 * v,
    "spline": lambda c, s, p, u, v: 0.4 - UPTAKE(u),
    "timetable": lambda c, s, p, u, v: np.interp(s, [0, c.start, 1], [0, 1, 0.2]) * p[:, 2] ** 2,
}
STEPPING = [
    {},
    {},
    {},
    {"rtol": 1e-4},
    {"scheme": "bdf4"},
    {"dt": 0.01},
    {"dt": 0.01},
    {"dt": 0.0025, "scheme": "sbdf2"},
]


class Program:
    def __init__(self, seed):
        random = np.random.default_rng(seed)
        count = int(random.integers(1, 4))
        has_units = random.random() < 0.6
        self.radius = 10 ** (has_units * random.uniform(-6, 3))
        self.duration = 10 ** (has_units * random.uniform(-4, 4))
        self.units = 10 ** (has_units * random.uniform(-12, 12, count))
        self.start = random.uniform(0.1, 0.7)
        self.length = 10 ** random.uniform(-2.3, -1)
        self.diffusivities = 10 ** random.uniform(-1.1, -0.5, count)
        self.diffusion = random.choice(list(DIFFUSION), count).tolist()
        self.others = [random.choice(list(OTHERS), random.integers(1, 4), False).tolist() for _ in range(count)]
        self.partners = random.integers(count, size=count)
        self.series = np.c_[np.ones(count), random.uniform(-0.15, 0.15, (count, 3))]
        self.stepping = STEPPING[random.integers(len(STEPPING))]

    def __str__(self):
        fields = (", ".join([first, *rest]) for first, rest in zip(self.diffusion, self.others, strict=True))
        return f"{'; '.join(fields)} {self.stepping}"

    def rates(self, notation):
        """The function that a user would write, with `rl` or with the reference's notation."""
        radius = self.radius
        calculus = SimpleNamespace(
            grad=lambda u: radius * notation.grad(u),
            div=lambda w: radius * notation.div(w),
            lap=lambda u: radius**2 * notation.lap(u),
            dot=notation.dot,
            integral=notation.integral,
            start=self.start,
            length=self.length,
            is_on=lambda s: self.start <= s < self.start + self.length,
        )

        def rates(t, x, *fields):
            plain = [field / unit for field, unit in zip(fields, self.units, strict=True)]
            found = []
            for i, unit in enumerate(self.units):
                arguments = calculus, t / self.duration, np.asarray(x) / radius, plain[i], plain[self.partners[i]]
                spreading = self.diffusivities[i] * DIFFUSION[self.diffusion[i]](*arguments)
                rest = sum(OTHERS[name](*arguments) for name in self.others[i])
                found.append((spreading + rest) * unit / self.duration)
            return found

        return rates

    def initial(self, z):
        return self.units[:, None] * np.polynomial.legendre.legval(z, self.series.T)

    def error(self, nodes):
        """The largest at any node, over the size of its field; and the run's summary."""
        surface = rl.shapes.sphere(nodes, radius=self.radius)
        z = surface.points[:, 2] / self.radius
        stepping = {name: value * self.duration if name == "dt" else value for name, value in self.stepping.items()}
        problem = rl.Equation(rl.Operators(surface), self.rates(rl))
        result = rl.solve(problem, dict(zip("uvw", self.initial(z), strict=False)), self.duration, **stepping)
        line = Meridian(self.radius)
        switches = self.duration * np.array([0, self.start, self.start + self.length, 1])
        exact = line.solve(self.rates(line), self.initial(line.z), switches)
        pairs = zip(result.fields.values(), exact, strict=True)
        return max(abs(ours - line.at(theirs, z)).max() / abs(theirs).max() for ours, theirs in pairs), result.summary
