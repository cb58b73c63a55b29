"""Launching real MPI jobs, and exact solutions."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.linalg import eigh_tridiagonal
from scipy.spatial import ConvexHull

ROOT = Path(__file__).parents[1]
SMALL_CELL = ROOT / "tests" / "small_cell.mmt"
# Passed explicitly: a process that has started MPI carries variables that would confuse a launcher it spawns.
ENVIRONMENT = dict.fromkeys(
    ["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "OMPI_MCA_rmaps_base_oversubscribe"], "1"
)
ENVIRONMENT |= os.environ
PRELUDE = "import numpy as np, rbfloi_par as rl\nfrom mpi4py import MPI\ncomm = MPI.COMM_WORLD\n"


def start(ranks, *arguments, cwd=None, **variables):
    """Python under mpiexec, or on its own for ranks=0."""
    command = [*(["mpiexec", "-n", str(ranks)] if ranks else []), sys.executable, *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=ENVIRONMENT | variables, cwd=cwd, text=True, start_new_session=True, **pipes)


def finish(job, status=0, timeout=180):
    """The job's output and then its log, once it has ended with `status`; None stands for any failure."""
    try:
        output = "".join(job.communicate(timeout=timeout))
    except subprocess.TimeoutExpired:
        job.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            job.wait(5)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
        raise AssertionError(f"the job hung: {job.args}") from None
    assert job.returncode != 0 if status is None else job.returncode == status, output
    return output


def launch(ranks, *arguments, status=0, **settings):
    return finish(start(ranks, *arguments, **settings), status)


def script(ranks, source, *arguments, **settings):
    return launch(ranks, "-c", PRELUDE + textwrap.dedent(source), *arguments, **settings)


def rbfloi(ranks, *arguments, **settings):
    return launch(ranks, "-m", "rbfloi_par", *arguments, **settings)


def paraview(path, t=0):
    """In a process of its own, as ParaView is: the libxml2 that some MPI libraries load clashes with VTK's copy."""
    return json.loads(launch(0, ROOT / "tests" / "jobs" / "paraview.py", path, t).splitlines()[0])


def matrix(mat):
    return scipy.sparse.csr_matrix(mat.getValuesCSR()[::-1], shape=mat.getSize())


def relative(values, exact):
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


def order(errors, sizes):
    """The fitted order in the spacing, from node counts."""
    return -np.polyfit(np.log(sizes) / 2, np.log(errors), 1)[0]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1)[:, None]


def fibonacci(n):
    z, angle = 1 - (2 * np.arange(n) + 1) / n, np.pi * (3 - 5**0.5) * np.arange(n)
    return np.stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z], axis=1)


def latitude_grid(m):
    """m rings of 2m nodes, which crowd along the rings at the poles."""
    polar, angle = (np.mgrid[:m, : 2 * m].reshape(2, -1) + 0.5) * np.pi / m
    return np.c_[np.sin(polar) * np.cos(angle), np.sin(polar) * np.sin(angle), np.cos(polar)]


def cube_lattice(m):
    grid = np.mgrid[: m + 1, : m + 1, : m + 1].reshape(3, -1).T
    return grid[((grid == 0) | (grid == m)).any(axis=1)] / m - 0.5


def _red_blood_cell(x):
    a, c0, c2, c4 = np.array([3.91, 0.81, 7.83, -4.39]) / 3.39
    s = (x[:, 0] ** 2 + x[:, 1] ** 2) / a**2
    return 4 * x[:, 2] ** 2 - (1 - s) * (c0 + c2 * s + c4 * s * s) ** 2


def bumpy(x):
    """An ellipsoid with waves on it, which is no polynomial's level set."""
    waves = np.sin(3 * x[:, 0] + 1) * np.sin(2.5 * x[:, 1]) * np.cos(2 * x[:, 2])
    return (x * x / [1, 0.64, 1.44]).sum(axis=1) - 1 + 0.12 * waves


LEVEL_SETS = {
    "sphere": lambda x: (x * x).sum(1) - 1,
    "torus": lambda x: (np.sqrt(x[:, 0] ** 2 + x[:, 1] ** 2) - 1) ** 2 + x[:, 2] ** 2 - 1 / 9,
    "red_blood_cell": _red_blood_cell,
    "cyclide": lambda x: ((x * x).sum(1) + 2.61) ** 2 - 4 * (2 * x[:, 0] + 0.39**0.5) ** 2 - 14.44 * x[:, 1] ** 2,
    "double_torus": lambda x: (x[:, 0] ** 2 * (1 - x[:, 0] ** 2) - x[:, 1] ** 2) ** 2 + x[:, 2] ** 2 / 2 - 1 / 40,
}


def exact_normals(shape, x):
    function = (LEVEL_SETS | {"bumpy": bumpy})[shape]
    return unit(np.stack([function(x + 1e-30j * axis).imag * 1e30 for axis in np.eye(3)], axis=1))


def plane_wave(shape, x, k=(2.0, 1.5, 2.5)):
    """u = sin(k·x), its surface gradient, and its Laplacian."""
    k, n = np.array(k), exact_normals(shape, x)
    stencil = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
    curvature = sum(
        w / 1e-4 * exact_normals(shape, x + i * 1e-4 * e) @ e for e in np.eye(3) for i, w in stencil.items()
    )
    u, slope = np.sin(x @ k), np.cos(x @ k)
    return u, slope[:, None] * (k - (n @ k)[:, None] * n), -(k @ k - (n @ k) ** 2) * u - curvature * (n @ k) * slope


def cotangent_eigenvalues(points, triangles, count):
    """The lowest non-zero eigenvalues by linear elements with lumped mass: a reference that shares no code."""
    from scipy.sparse.linalg import eigsh

    edges = np.roll(points[triangles], -1, axis=1) - np.roll(points[triangles], 1, axis=1)
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    local = np.einsum("tid,tjd->tij", edges, edges) / (4 * areas[:, None, None])
    stiffness = scipy.sparse.csc_matrix(
        (local.ravel(), (triangles.repeat(3, 1).ravel(), np.tile(triangles, 3).ravel()))
    )
    mass = scipy.sparse.diags(np.bincount(triangles.ravel(), areas.repeat(3) / 3))
    return np.sort(eigsh(stiffness, count + 1, mass, sigma=-1 / areas.sum(), return_eigenvectors=False))[1:]


def plate(m):
    """The unit square, as m × m nodes and their triangles."""
    corner = np.arange(m * m).reshape(m, m)[:-1, :-1].ravel()
    triangles = np.r_[np.c_[corner, corner + m, corner + m + 1], np.c_[corner, corner + m + 1, corner + 1]]
    return np.mgrid[:m, :m, :1].reshape(3, -1).T / (m - 1), triangles


def ball(n):
    """Fibonacci nodes, and triangles that wind outward."""
    points = fibonacci(n)
    triangles = ConvexHull(points).simplices
    return points, np.where(np.linalg.det(points[triangles])[:, None] > 0, triangles, triangles[:, ::-1])


def zone(rings):
    """The unit sphere between the latitudes −0.5 and 0.8, in rings."""
    points = []
    for index, latitude in enumerate(np.linspace(-0.5, 0.8, rings + 1)):
        angle = index + np.linspace(0, 2 * np.pi, round(2 * np.pi * np.cos(latitude) * rings / 1.3), endpoint=False)
        points.append(
            np.c_[np.cos(latitude) * np.cos(angle), np.cos(latitude) * np.sin(angle), np.sin(latitude) + 0 * angle]
        )
    return np.vstack(points)


def surface_divergence(shape, field, x):
    """Of the tangential part of a vector field that is defined near the surface, by differences."""

    def tangential(y):
        n = exact_normals(shape, y)
        return field(y) - (field(y) * n).sum(axis=1)[:, None] * n

    n, stencil = exact_normals(shape, x), {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
    slopes = np.array([sum(w / 1e-3 * tangential(x + i * 1e-3 * e) for i, w in stencil.items()) for e in np.eye(3)])
    return np.einsum("aia->i", slopes) - np.einsum("ia,aib,ib->i", n, slopes, n)


def spheroid(a, c, count=9):
    """The area and the lowest eigenvalues, for semi-axes (a, a, c), by finite volumes along the profile."""
    angle = np.linspace(0, np.pi, 1501)
    r, z = a * np.sin(angle), c * np.cos(angle)
    steps, radii = np.hypot(np.diff(r), np.diff(z)), (r[1:] + r[:-1]) / 2
    masses, links = radii * steps, 2 * r[1:-1] / (steps[1:] + steps[:-1])
    values = []
    for m in range(4):
        diagonal = (np.r_[links, 0] + np.r_[0, links] + m * m * steps / radii) / masses
        beside = -links / np.sqrt(masses[1:] * masses[:-1])
        values += [*eigh_tridiagonal(diagonal, beside, True, "i", (0, count))] * (2 if m else 1)
    return 2 * np.pi * masses.sum(), np.sort(values)[:count]


def voxel_places(half_sides, voxel=(1, 1, 1), margin=6):
    """Of an image about a centre that is on no voxel: x, y and z relative to it, and the centre as (x, y, z)."""
    shape = (2 * np.divide(half_sides[::-1], voxel) + 2 * margin).astype(int)
    centre = (shape / 2 + [0.13, -0.37, 0.21]) * voxel
    z, y, x = np.meshgrid(*(np.arange(n) * d - c for n, d, c in zip(shape, voxel, centre, strict=True)), indexing="ij")
    return x, y, z, centre[::-1]


def enclosed(surface):
    """The volume, by the nodes' normals, so it is negative if they point inward."""
    import rbfloi_par as rl

    x = surface.points - surface.points.mean(axis=0)
    return rl.Operators(surface).integrate((x * surface.normals).sum(axis=1)) / 3
