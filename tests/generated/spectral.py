"""A Legendre spectral solver for data that is symmetric about the z axis. It uses nothing from the package."""

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp


class Meridian:
    """Gauss nodes on one meridian of a sphere, with the notation of `rates` as methods."""

    def __init__(self, radius, count=56):
        self.z, gauss = legendre.leggauss(count)
        sine = np.sqrt(1 - self.z**2)
        self.points = radius * np.c_[sine, 0 * sine, self.z]
        self.south = np.c_[self.z, 0 * sine, -sine]
        self.weights = 2 * np.pi * radius**2 * gauss
        self.to_series = np.linalg.inv(legendre.legvander(self.z, count - 1))
        slopes = legendre.legval(self.z, legendre.legder(np.eye(count))).T
        self.derivative = -sine[:, None] / radius * (slopes @ self.to_series)

    def grad(self, u):
        return (self.derivative @ u)[:, None] * self.south

    def div(self, w):
        return -self.derivative.T @ (self.weights * self.dot(w, self.south)) / self.weights

    def lap(self, u):
        return self.div(self.grad(u))

    def dot(self, a, b):
        return (a * b).sum(axis=1)

    def integral(self, u):
        return float(np.sum(self.weights * u))

    def at(self, values, z):
        return legendre.legval(z, self.to_series @ values)

    def solve(self, rates, start, times):
        """From the fields `start`, through `times`, between which `rates` must be smooth."""
        sizes = abs(start).max(axis=1, keepdims=True)
        state = (start / sizes).ravel()
        for begin, end in zip(times, times[1:], strict=False):

            def slope(share, scaled):
                t = begin + np.clip(share, 1e-9, 1 - 1e-9) * (end - begin)
                found = rates(t, self.points, *(sizes * scaled.reshape(start.shape)))
                return ((end - begin) * np.array(found) / sizes).ravel()

            run = solve_ivp(slope, (0, 1), state, "BDF", rtol=1e-8, atol=1e-9)
            assert run.success, run.message
            state = run.y[:, -1]
        return sizes * state.reshape(start.shape)
