"""Which columns of a table are the coordinates, and which the normals."""

import re
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._types import Array
from .contents import Contents

FLAG = "--columns (columns= in Python)"
_INDEX = {"0": "x", "1": "y", "2": "z"}


@dataclass
class Roles:
    points: list[int]
    normals: list[int]
    note: str = ""

    def pick(self, table: Array) -> Contents:
        normals = table[:, self.normals] if self.normals else None
        return Contents(table[:, self.points], normals, notes=[self.note] if self.note else [])


def role(name: str) -> str:
    """x, y, z, nx, ny or nz for the usual spellings of those; otherwise the name."""
    name = re.sub(r"[\W_]", "", re.sub(r"[(\[].*|[_/ ](mm|cm|m|[uµμ]m|nm|km)\W*$", "", name.lower()))
    if match := re.fullmatch(
        r"(?:points?|p|pos|position|coord|coordinate|vertex)?([xyz])(?:coord|coordinate|pos)?", name
    ):
        return match[1]
    if match := re.fullmatch(r"(?:n|norm|normals?)([xyz])|([xyz])(?:n|norm|normal)", name):
        return "n" + (match[1] or match[2])
    if match := re.fullmatch(r"(points|normals)([012])", name):
        return ("n" if match[1] == "normals" else "") + _INDEX[match[2]]
    return name


def named_roles(names: list[str]) -> Roles | None:
    roles = [role(name) for name in names]
    if not {"x", "y", "z"} <= set(roles):
        return None
    normals = [axis for axis in ("nx", "ny", "nz") if axis in roles]
    if 0 < len(normals) < 3 or any(roles.count(axis) > 1 for axis in ["x", "y", "z", *normals]):
        raise InputError(f"the columns {', '.join(names)} repeat an axis or lack one; name them with {FLAG}")
    return Roles([roles.index(axis) for axis in "xyz"], [roles.index(axis) for axis in normals])


def given_roles(columns: str, width: int) -> Roles:
    names = re.split(r"[,\s]+", columns.strip())
    roles = named_roles(names)
    if roles is None or len(names) > width:
        raise InputError(f"{FLAG} must name x, y and z among {width} columns, as in _,x,y,z,nx,ny,nz; got {columns!r}")
    return roles


def guessed_roles(sample: Array) -> Roles:
    """Roles that the values themselves settle. Columns of text are NaN in `sample`."""
    numeric = [int(c) for c in np.flatnonzero(~np.isnan(sample).all(axis=0))]
    whole = (sample == np.round(sample)).all(axis=0)
    if len(numeric) < 3:
        raise InputError(f"it has {len(numeric)} columns of numbers, and a point needs three")
    if len(numeric) > 3 and whole[numeric[0]]:
        if (np.diff(sample[:, numeric[0]]) > 0).all():
            numeric = numeric[1:]
        elif not whole[numeric[1:4]].any():
            raise InputError(f"column {numeric[0] + 1} may be x or a label; say which with {FLAG}: x,y,z or _,x,y,z")
    points, rest = numeric[:3], numeric[3:]
    triples = [rest[i : i + 3] for i in range(len(rest) - 2)]
    for triple in triples:
        length = np.linalg.norm(sample[:, triple], axis=1)
        if (abs(length - 1) < 0.02).any() and np.mean((abs(length - 1) < 0.02) | (length == 0)) > 0.98:
            return Roles(
                points, triple, f"took columns {triple[0] + 1} to {triple[2] + 1} for normals: they have length 1"
            )
    for triple in triples:
        if not any(whole[c] and sample[:, c].min() >= 0 for c in triple):
            raise InputError(
                f"columns {triple[0] + 1} to {triple[2] + 1} may be normals or colours; "
                f"say which with {FLAG}: x,y,z,nx,ny,nz or x,y,z"
            )
    note = f"took columns {points[0] + 1} to {points[2] + 1} for x, y, z and ignored the others"
    return Roles(points, [], note if sample.shape[1] > 3 else "")
