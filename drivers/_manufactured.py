"""Exact solutions of forced diffusion, c(t, x) = exp(−5t) u(x). Each function returns u and Δu."""

import numpy as np


def torus_bumps(x):
    """23 bumps on the torus of radii 1 and 1/3, at seeded places; the paper does not give its own."""
    ring = np.hypot(x[:, 0], x[:, 1])
    phi, lam = np.arctan2(x[:, 2], ring - 1), np.arctan2(x[:, 1], x[:, 0])
    u, laplacian = np.zeros(len(x)), np.zeros(len(x))
    for phi_k, lam_k in np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 23)).T:
        cos_p, sin_p, cos_l = np.cos(phi - phi_k), np.sin(phi - phi_k), np.cos(lam - lam_k)
        bump = np.exp(-81 * (1 - cos_l) - 9 * (1 - cos_p))
        round_tube = 9 * (81 * sin_p**2 - 9 * cos_p) + 81 * sin_p * x[:, 2] / ring
        along_ring = (81**2 * (1 - cos_l**2) - 81 * cos_l) / ring**2
        u, laplacian = u + bump, laplacian + bump * (round_tube + along_ring)
    return u, laplacian


def sphere_bumps(x):
    """23 bumps exp(−20 (1 − x·p)) on the unit sphere."""
    centres = np.random.default_rng(0).normal(size=(23, 3))
    cosine = x @ (centres / np.linalg.norm(centres, axis=1)[:, None]).T
    bumps = np.exp(-20 * (1 - cosine))
    return bumps.sum(axis=1), (bumps * (400 * (1 - cosine**2) - 40 * cosine)).sum(axis=1)
