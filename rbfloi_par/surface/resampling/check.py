"""Whether new nodes hold the shape of the old ones: its pieces and holes, its area, and its folds."""

import numpy as np

from ..._types import Array
from ...geometry.frames import lengths
from ...parallel.world import count, exact_sum, say
from ..connectivity import Connectivity
from ..fitting import Noise
from .locating import Locator

SAMPLE = 5000  # nodes
NEAR = 0.15  # spacings, beyond the noise, within which the new nodes hold an old point
MOST_MISSED = 0.012  # the share of the area that is further off when the lowest eigenvalues are a few per cent wrong
AREA = 0.03
SMOOTHED = 0.05  # the share of the area from noise that is left in a mesh's guide
SLIT = 0.5  # the length of a rim, over the root of the area, below which a cloud's hole may be a gap by chance
LOST = 0.02  # the share of the points that may lie far from every new node, as strays do


def warn_of_changes(
    source: Connectivity, guide: Connectivity, new: Connectivity, nearest: Array, noise: Noise
) -> str | None:
    """Warn if the new nodes do not hold the shape, and return the warning's text.

    The `guide` is the source without noise in its triangles. `nearest` has a new node near each of the source's.
    """
    comm = new.layout.comm
    size = new.layout.size
    area, before = (exact_sum(comm, mesh.cotangent[1]) for mesh in (new, guide))
    spacing = (area / size) ** 0.5
    sample = source.nodes.sample(SAMPLE)
    points = source.nodes.points[sample]
    distances = lengths(points - Locator(new.nodes, new.corners()[0])(nearest[sample], points)[1])
    is_lost = distances > 1.5 * spacing + 4 * noise.largest
    lost = count(comm, is_lost) / max(count(comm, sample >= 0), 1)
    scatter = noise.at(sample) if guide.layout is source.layout else noise.largest
    areas = source.nodes.spacing[sample] ** 2 * ~is_lost
    missed = exact_sum(comm, areas * (distances > NEAR * spacing + 3 * scatter)) / max(exact_sum(comm, areas), 1e-300)
    faults = _changes_of_topology(guide, new)
    if lost > LOST:
        faults.append(f"{lost:.0%} of the points are left out")
    left = 1.0 if guide is source else SMOOTHED * (guide.triangles is not None)
    by_noise = 4 * left * noise.largest**2 * source.layout.size / before
    by_rims = count(comm, new.boundary) / size * (new.triangles is None)  # a cloud's rim is known to half a spacing
    if not -AREA - by_noise - by_rims < area / before - 1 < AREA + 6 / min(size, guide.layout.size) ** 0.75:
        faults.append(f"the area changes by {area / before - 1:+.1%}")
    if missed > MOST_MISSED and size < source.layout.size:
        faults.append(f"{missed:.0%} of it lies in folds or thin parts that are rounded off, which moves eigenvalues")
    if not faults:
        return None
    text = f"{size} nodes do not hold the shape: {'; '.join(faults)}. "
    if size >= source.layout.size:
        text += "More would add nothing that the input shows: look at it for gaps and strays, or give its noise="
    else:
        # On a cortex, an atrium and a folded ball, the share that is missed falls as the square of the number of
        # nodes. Thin parts need more, and then bring the warning again.
        enough = int(min(size * max(1.3 * (missed / MOST_MISSED) ** 0.5, 2), source.layout.size))
        text += f"About {round(enough, 2 - len(str(enough)))} nodes would"
    say(comm, f"warning: {text}")
    return text


def _changes_of_topology(old: Connectivity, new: Connectivity) -> list[str]:
    """Remeshing makes none, so only a cloud can have any."""
    if new.triangles is not None:
        return []
    comm = new.layout.comm
    faults = []
    before, after = _pieces(old), _pieces(new)
    if before != after:
        faults.append(f"{before} pieces become {after}")
    was_open, is_open = (count(comm, mesh.boundary) / mesh.layout.size**0.5 for mesh in (old, new))
    if is_open and not was_open:
        faults.append("holes open in it")
    if was_open > SLIT and not is_open:
        faults.append("its holes close")
    return faults


def _pieces(mesh: Connectivity) -> int:
    """Crumbs do not count."""
    sizes = mesh.piece_sums(np.ones(mesh.layout.count))
    return round(exact_sum(mesh.layout.comm, (sizes > 0.005 * mesh.layout.size) / sizes))
