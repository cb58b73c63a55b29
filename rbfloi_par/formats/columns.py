"""Which columns of a table are the coordinates, which the normals, and which the time."""

import re
from dataclasses import dataclass, field

import numpy as np

from .._errors import InputError
from .._types import Array
from .contents import Contents, chosen_frame
from .shape_tests import is_a_movie, lies_on_a_surface, likeliest_surface

FLAG = "--columns (columns= in Python)"
_INDEX = {"0": "x", "1": "y", "2": "z"}
_TIME = r"(position)?t|time(point|step|index)?|frame(index|number|id)?"
_NOT_A_PLACE = r"^[fuv]$|vel|speed|force|fib|normal|dir|disp|grad|bbox|size|sigma|err|std"


@dataclass
class Roles:
    """Columns by number. `names` has one for each column, and "_" for those that are not wanted."""

    points: list[int]
    normals: list[int]
    note: str = ""
    names: list[str] = field(default_factory=list)

    def extra(self, width: int) -> dict[int, str]:
        names = self.names or [""] * width
        others = [c for c, name in enumerate(names) if c not in self.points + self.normals and name != "_"]
        return {
            c: names[c] if names[c] and names.count(names[c]) == 1 else f"{names[c] or 'column'}_{c + 1}"
            for c in others
        }

    def pick(self, table: Array) -> Contents:
        normals = table[:, self.normals] if self.normals else None
        data = {name: table[:, column] for column, name in self.extra(table.shape[1]).items()}
        return Contents(table[:, self.points], normals, notes=[self.note] if self.note else [], data=data)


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
    return Roles([roles.index(axis) for axis in "xyz"], [roles.index(axis) for axis in normals], names=names)


def given_roles(columns: str, width: int) -> Roles:
    names = re.split(r"[,\s]+", columns.strip())
    roles = named_roles(names + ["_"] * (width - len(names)))
    if roles is None or len(names) > width:
        raise InputError(f"{FLAG} must name x, y and z among {width} columns, as in _,x,y,z,nx,ny,nz; got {columns!r}")
    return roles


def _families(names: list[str]) -> list[list[int]]:
    """Triples of columns whose names differ only in x, y and z, or in three numbers in a row."""
    found: dict[tuple[str, str], dict[str, int]] = {}
    for column, name in enumerate(names):
        for match in re.finditer(r"[xyz\d]", name := name.lower()):
            found.setdefault((name[: match.start()], name[match.end() :]), {})[match[0]] = column
    places = [axes for stem, axes in found.items() if not re.search(_NOT_A_PLACE, "".join(stem).strip("_ .-"))]
    keys = [next((k for k in ("xyz", "123", "012") if set(k) <= set(axes)), "") for axes in places]
    return [[axes[key] for key in chosen] for axes, chosen in zip(places, keys, strict=True) if chosen]


def has_axes(names: list[str]) -> bool:
    return bool(_families(names))


def roles_under(names: list[str], sample: Array) -> Roles:
    """For a header that does not plainly name x, y and z. The values must bear a guess out."""
    numeric = _numeric(sample)
    families = _families(names)
    families = [family for family in families if set(family) <= set(numeric)]
    triples = families or [numeric[i : i + 3] for i in range(len(numeric) - 2)]
    best = 0 if len(triples) == 1 else likeliest_surface([sample[:, triple] for triple in triples])
    if best is None:
        raise InputError(
            f"its header ({', '.join(names)}) does not settle which columns are x, y and z; name them with {FLAG}"
        )
    points = triples[best]
    roles = [role(name) for name in names]
    rest = [c for c in numeric if c not in points]
    named = [roles.index(axis) for axis in ("nx", "ny", "nz") if axis in roles]
    normals = (
        named if len(named) == 3 else _unit_triple(sample, [c for c in rest if not re.search("fib|dir|^f", roles[c])])
    )
    note = f"took the columns {', '.join(names[c] for c in points)} for x, y, z"
    return Roles(
        points, normals, note + f", and {', '.join(names[c] for c in normals)} for normals" * bool(normals), names
    )


def _numeric(sample: Array) -> list[int]:
    numeric = [int(c) for c in np.flatnonzero(~np.isnan(sample).all(axis=0))]
    if len(numeric) < 3:
        raise InputError(f"it has {len(numeric)} columns of numbers, and a point needs three")
    is_index = (
        len(numeric) > 3 and (sample[:, numeric[0]] % 1 == 0).all() and (np.diff(sample[:, numeric[0]]) > 0).all()
    )
    return numeric[1:] if is_index else numeric


def _unit_triple(sample: Array, columns: list[int]) -> list[int]:
    for triple in (columns[i : i + 3] for i in range(len(columns) - 2)):
        length = np.linalg.norm(sample[:, triple], axis=1)
        if (abs(length - 1) < 0.02).any() and np.mean((abs(length - 1) < 0.02) | (length == 0)) > 0.98:
            return triple
    return []


def guessed_roles(sample: Array) -> Roles:
    """Roles that the values themselves settle. Columns of text are NaN in `sample`."""
    numeric = _numeric(sample)
    whole = (sample == np.round(sample)).all(axis=0)
    if len(numeric) > 3 and whole[numeric[0]] and not whole[numeric[1:4]].any():
        raise InputError(f"column {numeric[0] + 1} may be x or a label; say which with {FLAG}: x,y,z or _,x,y,z")
    points, rest = numeric[:3], numeric[3:]
    if normals := _unit_triple(sample, rest):
        return Roles(
            points, normals, f"took columns {normals[0] + 1} to {normals[2] + 1} for normals: they have length 1"
        )
    if len(numeric) == 4 and not lies_on_a_surface(sample[:, points]) and not whole[rest[0]]:
        points = numeric[1:] if lies_on_a_surface(sample[:, numeric[1:]]) else points
    for triple in (rest[i : i + 3] for i in range(len(rest) - 2)):
        if not any(whole[c] and sample[:, c].min() >= 0 for c in triple):
            raise InputError(
                f"columns {triple[0] + 1} to {triple[2] + 1} may be normals or colours; "
                f"say which with {FLAG}: x,y,z,nx,ny,nz or x,y,z"
            )
    return Roles(points, [], f"took columns {points[0] + 1} to {points[2] + 1} for x, y, z" * (sample.shape[1] > 3))


def time_column(names: list[str]) -> str | None:
    """A time in the user's units is preferred to a frame's number. napari calls the first of four axes `axis-0`."""
    timed = [name for name in names if re.fullmatch(_TIME, role(re.sub(r"(?i)[_ ](m?s|sec|min|h)$", "", name)))]
    timed += [name for name in names if role(name) == "axis0"]
    return min(timed, key=lambda name: "frame" in name.lower(), default=None)


def one_frame(contents: Contents, frame: int | None) -> Contents:
    """The rows of one time point, if the table is a movie."""
    name = time_column([name for name, a in contents.data.items() if a.dtype.kind in "fiu" and a.ndim == 1])
    if name is None or contents.triangles is not None:
        return contents
    if frame is None and not is_a_movie(contents.points, contents.data[name]):
        return contents
    times = np.unique(contents.data[name]).astype(float).tolist()
    rows = contents.data[name] == times[chosen_frame(times, frame)]
    normals = contents.normals
    data = {key: values[rows] for key, values in contents.data.items()}
    return Contents(
        contents.points[rows], None if normals is None else normals[rows], None, contents.notes, data, times=times
    )
