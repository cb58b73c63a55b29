"""What a checkpoint holds of a moving surface besides its present shape: the surface at rest for its stencils.

The file's group for that is called `leg`.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from ..geometry.frames import lengths
from ..io.results import data_name
from ..io.versioned import open_versioned
from ..parallel.world import together
from ..surface.building import build
from ..surface.storage import read_nodal, share_of
from ..surface.surface import on_same_nodes, wrap
from .remeshing import Remeshing


def motion_arrays(remeshing: Remeshing, state: Array) -> dict[str, Array]:
    at_rest = remeshing.ops.surface
    arrays = {
        "leg/points": at_rest.points,
        "leg/normals": at_rest.normals,
        "leg/state": remeshing.system.layout.table(state).T,
    }
    return arrays | {f"leg/marks/{name}": values for name, values in remeshing.marks.items()}


def restore_motion(remeshing: Remeshing, path: Path, notes: dict[str, Any], read: Callable[..., list[Array]]) -> Array:
    """Returns the state. Until the first resampling the nodes are the user's, and `read` gives stored arrays on them.

    Those nodes keep their order, which the user's arrays may rely on.
    """
    surface = remeshing.ops.surface
    comm = surface.comm
    with together(comm), open_versioned(path) as file:
        marks = list(file.get("leg/marks", ()))
        data = [f"data/{name}" for name in file.get("data", ())]
        shares = [
            share_of(comm, file[name]) if name in file else None for name in ("leg/points", "leg/normals", "triangles")
        ]
    if notes["resamplings"]:
        faces = None if surface.mesh.triangles is None else shares[2]
        surface = wrap(*build(comm, shares[0], shares[1], faces, False, trusted=True), surface.placement)
        surface.is_even = True
        read = partial(read_nodal, surface)
        for name, values in zip(data, read(path, data), strict=True):
            surface.data[data_name(name)] = np.char.decode(values) if values.dtype.kind == "S" else values
    elif notes["segments"]:
        points, normals = read(path, ["leg/points", "leg/normals"])
        surface = on_same_nodes(surface, points, normals / lengths(normals)[:, None])
    state, *arrays = read(path, ["leg/state", *(f"leg/marks/{name}" for name in marks)])
    remeshing.resume(surface, dict(zip(marks, arrays, strict=True)), notes)
    return state.T.flatten()
