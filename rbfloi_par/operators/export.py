"""Writing the operators for MATLAB or SciPy."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._errors import InputError
from .._types import Array
from ..io.ownership import refuse_to_replace
from ..io.slices import replacing
from ..linear.matrices import Mat, to_scipy
from ..parallel.exchange import Layout
from ..parallel.sparse import Rows, row_of_entries
from ..parallel.world import together
from ..surface.surface import Surface
from .storage import GRADIENT

_MATRICES = ("laplacian", *GRADIENT)
_ARRAYS = ("points", "normals", "weights", "degree", "ids")


def gather_matrix(surface: Surface, matrix: Mat) -> Rows | None:
    """The whole matrix on rank 0, in input order."""
    rows = to_scipy(matrix)
    root = Layout(surface.comm, surface.size if surface.comm.rank == 0 else 0)
    columns = surface.mesh.layout.fetch(surface.origin.slots, rows.indices)
    at, columns, values = root.deliver(surface.origin.slots[row_of_entries(rows)], columns, rows.data)
    return Rows((values, (at, columns)), shape=(surface.size, surface.size)) if surface.comm.rank == 0 else None


def exported_files(path: Path) -> list[Path]:
    """All that an export to `path` writes. SciPy takes a file for each matrix, and the last is for the nodes."""
    if path.suffix.lower() not in (".mat", ".npz"):
        raise InputError(f"cannot export to {path}: the name must end in .mat or .npz")
    others = (*GRADIENT, "nodes") if path.suffix.lower() == ".npz" else ()
    return [path, *(path.with_name(f"{path.stem}_{name}.npz") for name in others)]


def _is_earlier_export(path: Path) -> bool:
    """It is known by the names of its arrays."""
    from scipy.io import whosmat

    with contextlib.suppress(Exception):  # a user's file may be anything
        if path.suffix.lower() == ".mat":
            return {name for name, *_ in whosmat(path)} == {*_MATRICES, *_ARRAYS}
        with np.load(path) as laplacian, np.load(exported_files(path)[-1]) as nodes:
            return "indptr" in laplacian and set(nodes) == set(_ARRAYS)
    return False


def refuse_foreign_files(path: Path) -> None:
    """Raise if an export to `path` would replace anything but an earlier one."""
    files = exported_files(path)
    if not _is_earlier_export(path):
        refuse_to_replace(files)


def export(surface: Surface, matrices: dict[str, Mat], local: dict[str, Array], path: Path) -> None:
    from scipy.io import savemat

    *of_matrices, of_nodes = exported_files(path)
    matrices = {name: gather_matrix(surface, matrices[name]) for name in _MATRICES}
    local = local | {"points": surface.points, "normals": surface.normals, "ids": surface.ids}
    arrays: dict[str, Any] = {name: surface.gather(local[name]) for name in _ARRAYS}
    with together(surface.comm):
        if surface.comm.rank != 0:
            return
        for name, matrix in zip(of_matrices, matrices.values(), strict=False):
            with replacing(name) as file:
                scipy.sparse.save_npz(file, matrix)
        with replacing(of_nodes) as file:
            if of_matrices:
                np.savez(file, **arrays)
            else:
                savemat(file, matrices | arrays, oned_as="column")
