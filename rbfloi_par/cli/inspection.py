"""What `rbfloi inspect` reports, and its advice."""

import numpy as np

from .._errors import SolverError
from ..algebraic.eigen import rightmost_eigenvalue
from ..linear.grouped import Grouped
from ..linear.matrices import to_scipy
from ..linear.solver import mean_diagonal
from ..operators import Operators
from ..operators.operators import shares_text
from ..operators.probe import spurious_modes, stable_steps
from ..parallel.partition import bounding_box
from ..parallel.world import count, largest, smallest
from ..surface.advice import noise_fault, triangle_fault
from ..surface.surface import input_size

LARGEST_EIGENSOLVE = 1500  # beyond this it takes longer than the assembly


def _stability(ops: Operators) -> tuple[str, bool]:
    if ops.surface.size <= LARGEST_EIGENSOLVE:
        try:
            rate = rightmost_eigenvalue(ops, tolerance=1e-10).real
        except SolverError:
            pass
        else:
            is_stable = rate <= 1e-8 * mean_diagonal(ops.laplacian)
            return (
                f"{'stable' if is_stable else 'UNSTABLE'}: the rightmost eigenvalue has real part {rate:.2g}",
                is_stable,
            )
    if not ops.ladder.settled:
        mesh = ops.surface.mesh
        rows = to_scipy(ops.laplacian)
        modes = spurious_modes(mesh.nodes, mesh.cotangent[0], Grouped(mesh.layout, rows), stable_steps(rows), 0)
        if rough := count(mesh.layout.comm, modes):
            return f"UNSTABLE, most likely: noise does not decay at {rough} nodes", False
    return "stable by the row checks and the noise probe; rl.rightmost_eigenvalue gives the rate", True


def report(ops: Operators) -> str:
    surface = ops.surface
    comm = ops.surface.comm
    summary = ops.summary()
    low, high = bounding_box(comm, surface.points)
    closest = surface.mesh.nodes.distance_to(1)
    least = smallest(comm, closest)
    most = largest(comm, closest)
    pieces = surface.mesh.components[1]
    boundary = count(comm, surface.boundary)
    stability, is_stable = _stability(ops)
    rows = {
        "nodes": f"{surface.size}, from {input_size(surface)} input rows",
        "extent": " × ".join(f"{side:.6g}" for side in high - low),
        "area": f"{ops.integrate(1):.6g}",
        "spacing": f"{surface.spacing:.4g}; nearest neighbours from {least:.3g} to {most:.3g}",
        "noise": f"{surface.noise:.2g}, or {surface.noise / surface.spacing:.2f} spacings",
        "data": ", ".join(surface.data) or "none",
        "components": pieces,
        "boundary": f"{boundary} nodes" if boundary else "none: the surface is closed",
        "connectivity": "from the points" if surface.mesh.triangles is None else "from the file's faces",
        "degrees": shares_text(summary["degree_shares"]),
        "stability": stability,
    }
    advice = {
        f"Noise limits the accuracy: {(noise := noise_fault(surface))}.": noise is not None,
        f"Long triangles limit the accuracy: {(triangles := triangle_fault(surface))}.": triangles is not None,
        "The nodes are uneven. --resample evens them out.": np.log10(most / least) > 1,
        "Many nodes are at second order: there the surface bends or is noisy at the scale of the spacing. Use a "
        "finer scan, or --resample with more --nodes.": summary["degree_shares"].get(1, 0) > 0.3,
        "The pieces do not exchange anything. If they should be one, the cloud has gaps.": pieces > 1,
        "The boundary has no flux unless you give Dirichlet values.": boundary > 0,
        "Do not run heat flow on this: leave out --published, thin the cloud, or lower --degree.": not is_stable,
    }
    lines = [f"{name:<14}{value}" for name, value in rows.items()]
    return "\n".join(
        lines + [f"{'advice':<14}{text}" for text in [t for t, due in advice.items() if due] or ["none needed"]]
    )
