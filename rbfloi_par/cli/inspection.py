"""What `rbfloi inspect` reports, and its advice."""

from typing import Any

import numpy as np

from .._errors import SolverError
from ..operators import Operators
from ..parallel.partition import bounding_box
from ..parallel.world import count, largest, smallest
from ..solvers import rightmost_eigenvalue
from ..solvers.linear import mean_diagonal

LARGEST_EIGENSOLVE = 200_000


def degree_shares(summary: dict[str, Any]) -> str:
    return ", ".join(f"{share:.1%} at degree {degree}" for degree, share in summary["degree_shares"].items())


def _stability(ops: Operators) -> tuple[str, bool]:
    if ops.surface.size <= LARGEST_EIGENSOLVE:
        try:
            rate = rightmost_eigenvalue(ops, tolerance=1e-10).real
        except SolverError:
            pass
        else:
            is_stable = rate <= 1e-8 * mean_diagonal(ops)
            return (
                f"{'stable' if is_stable else 'UNSTABLE'}: the rightmost eigenvalue has real part {rate:.2g}",
                is_stable,
            )
    if ops._ladder.settled:
        return "stable by the row checks and the noise probe; the rightmost eigenvalue was not computed", True
    return "unknown", False


def report(ops: Operators) -> str:
    surface, comm, summary = ops.surface, ops.surface.comm, ops.summary()
    low, high = bounding_box(comm, surface.points)
    closest = surface._nodes.distance_to(1)
    least, most = smallest(comm, closest), largest(comm, closest)
    pieces, boundary = surface._mesh.components[1], count(comm, surface.boundary)
    stability, is_stable = _stability(ops)
    rows = {
        "nodes": f"{surface.size}, from {surface._origin.rows.size} input rows",
        "extent": " × ".join(f"{side:.6g}" for side in high - low),
        "area": f"{ops.integrate(1):.6g}",
        "spacing": f"{surface.spacing:.4g}; nearest neighbours from {least:.3g} to {most:.3g}",
        "components": pieces,
        "boundary": f"{boundary} nodes" if boundary else "none: the surface is closed",
        "connectivity": "from the points" if surface._mesh.triangles is None else "from the file's faces",
        "degrees": degree_shares(summary),
        "stability": stability,
    }
    advice = {
        f"The cloud is uneven. --thin {surface.spacing:.3g} evens it out.": np.log10(most / least) > 1,
        "Many nodes are at second order: there the surface bends or is noisy at the scale of the spacing. Use a "
        "finer scan, or --thin if it is noise.": summary["degree_shares"].get(1, 0) > 0.3,
        "The pieces do not exchange anything. If they should be one, the cloud has gaps.": pieces > 1,
        "The boundary has no flux unless you give Dirichlet values.": boundary > 0,
        "Do not run heat flow on this: leave out --published, thin the cloud, or lower --degree.": not is_stable,
    }
    lines = [f"{name:<14}{value}" for name, value in rows.items()]
    return "\n".join(
        lines + [f"{'advice':<14}{text}" for text in [t for t, due in advice.items() if due] or ["none needed"]]
    )
