"""Linear elements with a lumped mass and explicit steps, as practitioners use them."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import eigsh


def diffusion_matrix(points, triangles, tensors=None):
    """M⁻¹K for ∇·(D∇u), with D averaged over each triangle; and its spectral radius."""
    edges = np.roll(points[triangles], -1, axis=1) - np.roll(points[triangles], 1, axis=1)
    normals = np.cross(edges[:, 0], edges[:, 1])
    areas = np.linalg.norm(normals, axis=1) / 2
    slopes = np.cross(normals[:, None], edges) / (4 * areas**2)[:, None, None]
    fluxes = slopes if tensors is None else slopes @ tensors[triangles].mean(axis=1)
    local = -areas[:, None, None] * fluxes @ slopes.transpose(0, 2, 1)
    stiffness = scipy.sparse.csr_matrix(
        (local.ravel(), (triangles.repeat(3, 1).ravel(), np.tile(triangles, 3).ravel()))
    )
    root = scipy.sparse.diags(np.bincount(triangles.ravel(), areas.repeat(3) / 3) ** -0.5)
    radius = abs(eigsh(root @ stiffness @ root, 1, tol=1e-2, return_eigenvectors=False)[0])
    return scipy.sparse.csr_matrix(root @ root @ stiffness), radius


def heun(rates, state, t_end, longest):
    steps = int(np.ceil(t_end / longest))
    for _ in range(steps):
        first = rates(*state)
        state = state + t_end / steps / 2 * (first + rates(*(state + t_end / steps * first)))
    return state


def beat(matrix, paced, t_end, dt):
    """Forward Euler for the cell of Mitchell and Schaeffer. Returns the times at which v passes 0.5."""
    v, h, arrival = np.zeros(len(paced)), np.ones(len(paced)), np.full(len(paced), np.nan)
    for step in range(int(t_end / dt)):
        new = v + dt * (matrix @ v + v * (h * v * (1 - v) / 0.3 - 1 / 6) + (0.2 * paced if step * dt < 2 else 0))
        h += dt * np.where(v < 0.13, (1 - h) / 120, h / -150)
        rising = np.flatnonzero((new >= 0.5) & (v < 0.5))
        arrival[rising], v = dt * (step + (0.5 - v[rising]) / (new - v)[rising]), new
    return arrival
