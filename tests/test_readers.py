"""Every format, as people save it, and damaged."""

import io
import struct

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.spatial import ConvexHull
from support import fibonacci

import rbfloi_par as rl
from rbfloi_par.formats.contents import Hints
from rbfloi_par.formats.readers import read_share

NORMALS = fibonacci(120)
POINTS = 12.5 * NORMALS + [3, -4, 1200]
FACES = ConvexHull(NORMALS).simplices
INWARD = np.hstack([POINTS, -NORMALS])  # estimated normals point outward, so these show that the file's were used


def rows(table, separator=" ", form="%.12g", prefix=""):
    return "".join(prefix + separator.join(form % value for value in row) + "\n" for row in table)


def saved(save, *arguments, **settings):
    file = io.BytesIO()
    save(file, *arguments, **settings)
    return file.getvalue()


def hdf5(file, arrays):
    with h5py.File(file, "w") as out:
        out.update(arrays)


def ply(form, body):
    properties = "".join(f"property double {name}\n" for name in ("x", "y", "z", "nx", "ny", "nz"))
    faces = f"element face {len(FACES)}\nproperty list uchar int vertex_indices\n"
    return f"ply\nformat {form} 1.0\nelement vertex 120\n{properties}{faces}end_header\n".encode() + body


def binary_ply(end, form):
    return ply(form, INWARD.astype(end + "f8").tobytes() + b"".join(struct.pack(end + "B3i", 3, *f) for f in FACES))


def xml_array(values, kind, extra):
    return f'<DataArray type="{kind}" {extra} format="ascii">{rows(np.reshape(values, (len(values), -1)))}</DataArray>'


FACETS = "".join(
    f"facet normal 0 0 0\nouter loop\n{rows(t, prefix='vertex ')}endloop\nendfacet\n" for t in POINTS[FACES]
)
LEGACY = "# vtk DataFile Version 3.0\nt\nASCII\nDATASET %s\nPOINTS 120 float\n"
LEGACY += f"{rows(POINTS)}%s {len(FACES)} {4 * len(FACES)}\n"
VTP = f"""<VTKFile type="PolyData" version="0.1"><PolyData><Piece NumberOfPoints="120" NumberOfPolys="{len(FACES)}">
<Points>{xml_array(POINTS, "Float64", 'NumberOfComponents="3"')}</Points>
<Polys>{xml_array(FACES, "Int64", 'Name="connectivity"')}
{xml_array(3 + 3 * np.arange(len(FACES)), "Int64", 'Name="offsets"')}</Polys>
</Piece></PolyData></VTKFile>"""
BINARY_FACETS = b"".join(struct.pack("<12fH", 0, 0, 0, *t.ravel(), 0) for t in POINTS[FACES])
CELLS = rows(FACES, prefix="3 ")
OBJ_FACES = "".join(f"f {a}//{a} {b}//{b} {c}//{c}\n" for a, b, c in FACES + 1)
MESHES = {
    "a.ply": ply("ascii", (rows(INWARD) + CELLS).encode()),
    "little.PLY": binary_ply("<", "binary_little_endian"),
    "big.ply": binary_ply(">", "binary_big_endian"),
    "a.obj": rows(POINTS, prefix="v ") + rows(-NORMALS, prefix="vn ") + OBJ_FACES,
    "relative.obj": rows(POINTS, prefix="v ") + "vt 0 0\n" + rows(FACES - 120, form="%d/1", prefix="f "),
    "a.off": f"OFF\n# comment\n120 {len(FACES)} 0\n" + rows(POINTS) + CELLS,
    "a.stl": f"solid ball\n{FACETS}endsolid ball\n",
    "binary.STL": b"solid".ljust(80) + struct.pack("<I", len(FACES)) + BINARY_FACETS,
    "a.vtk": LEGACY % ("POLYDATA", "POLYGONS") + CELLS,
    "grid.vtk": LEGACY % ("UNSTRUCTURED_GRID", "CELLS") + CELLS + f"CELL_TYPES {len(FACES)}\n" + "5\n" * len(FACES),
    "a.vtp": VTP,
    "a.npz": saved(np.savez, vertices=POINTS, faces=FACES),
    "a.mat": saved(scipy.io.savemat, {"mesh": {"vertices": POINTS, "faces": FACES + 1.0}}),
    "a.h5": saved(hdf5, {"scan/points": POINTS, "scan/triangles": FACES}),
}
NUMBERED = np.column_stack([np.arange(120) + 1, INWARD])
TABLES = {
    "plain": rows(INWARD),
    "commas": rows(INWARD, ", "),
    "decimal commas": rows(INWARD, ";").replace(".", ","),
    "decimal commas and spaces": rows(INWARD).replace(".", ","),
    "quoted decimal commas": rows(INWARD, ",", '"%.12g"').replace(".", ","),
    "thousands": "".join(";".join(f"{value:,.10f}" for value in row) + "\n" for row in INWARD),
    "spaced thousands": "".join(";".join(f"{v:,.10f}" for v in row) + "\n" for row in INWARD).replace(",", " "),
    "tabs and CRLF": rows(INWARD, "\t").replace("\n", "\r\n"),
    "title, comments, blanks": "Scan 7 of 2020\n\n# made by hand\n" + rows(INWARD).replace("\n", " # ok\n\n", 5),
    "shuffled header": "nx,ny,nz,X (mm),Y (mm),Z (mm)\n" + rows(np.roll(INWARD, 3, axis=1), ","),
    "commented header": "# nx ny nz x y z\n" + rows(np.roll(INWARD, 3, axis=1)),
    "pandas": ",0,1,2,3,4,5\n" + rows(NUMBERED, ","),
    "labels and trailing commas": rows(INWARD, ",", prefix="p,").replace("\n", ",\n"),
    "count and colours": "120\n" + rows(np.hstack([POINTS, np.full((120, 3), 200), -NORMALS])),
    "fortran": rows(INWARD, form="%24.16E").replace("E", "D"),
    "byte-order mark": rows(INWARD).encode("utf-8-sig"),
    "utf-16": rows(INWARD).encode("utf-16"),
    "utf-16 without a mark": rows(INWARD).encode("utf-16-le"),
    "npy": saved(np.save, INWARD),
    "transposed npy": saved(np.save, INWARD.T),
    "npz": saved(np.savez, cloud=POINTS, normals=-NORMALS),
    "mat vectors": saved(scipy.io.savemat, dict(zip(["x", "y", "z", "nx", "ny", "nz"], INWARD.T, strict=True))),
}


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def read(folder, content, name="scan.0120", **hints):
    (folder / name).write_bytes(as_bytes(content))
    return rl.Surface.read(folder / name, **hints)


@pytest.mark.parametrize("name", MESHES)
def test_meshes(tmp_path, name):
    surface = read(tmp_path, MESHES[name], name)
    expected = POINTS[FACES].reshape(-1, 3) if name.lower().endswith("stl") else POINTS
    assert np.allclose(
        surface.gather(surface.points, input_rows=True), expected, rtol=1e-7 if "STL" in name else 1e-11, atol=0
    )
    assert (surface.size, len(surface.mesh.triangles), surface.boundary.sum()) == (120, len(FACES), 0)
    alignment = np.sum(surface.normals * (surface.points - [3, -4, 1200]), axis=1) / 12.5
    assert np.allclose(alignment, -1 if "ply" in name.lower() or name == "a.obj" else 1, atol=1e-2)


@pytest.mark.parametrize("name", ["a.ply", "a.obj", "a.off", "a.stl", "a.vtk", "a.vtp"])
def test_text_meshes_from_windows_with_odd_extensions(tmp_path, name):
    text = as_bytes(MESHES[name]).decode().replace("\n", "\r\n")
    assert read(tmp_path, text.encode("utf-16")).size == 120


@pytest.mark.parametrize("name", TABLES)
def test_tables(tmp_path, name):
    surface = read(tmp_path, TABLES[name])
    assert np.allclose(surface.gather(np.hstack([surface.points, surface.normals])), INWARD, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("share", [0.3, 0.9])
def test_truncated_files_are_refused(tmp_path, name, share):
    content = as_bytes(MESHES[name])
    cut = int(share * len(content))
    if name.endswith("obj"):  # it has no counts, so only a cut within a line can show
        cut = content.index(b"\n", cut) + 5
    with pytest.raises(rl.InputError, match="cut short|more than the file holds"):
        read(tmp_path, content[:cut], name)


@pytest.mark.parametrize("name", ["a.ply", "little.PLY", "a.off", "a.vtk", "a.vtp"])
def test_headers_that_claim_too_much(tmp_path, name):
    with pytest.raises(rl.InputError, match="claims 1200000000"):
        read(tmp_path, as_bytes(MESHES[name]).replace(b"120", b"1200000000", 1), name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (rows(np.hstack([POINTS, abs(NORMALS) / 2])), "normals or colours.*--columns"),
        (rows(np.column_stack([np.arange(120) % 3, POINTS])), "x or a label.*--columns"),
        (saved(np.savez, first=POINTS, second=POINTS), "--dataset"),
        (rows(POINTS) + "1.5 2.5", "line 121"),
        ("1.5 oops 2.5\n" + rows(POINTS), "line 1 "),
        (rows(POINTS, ",") + "#DIV/0!,1,2\n" + rows(POINTS + 1, ","), "line 121"),
        ("500\n" + rows(POINTS), "claims 500"),
        (rows(POINTS[:, :2]), "three or more columns"),
        (rows(POINTS) + "nan 0 0\n", "NaN"),
        (rows(np.hstack([POINTS, np.tile([1.0, 0, 0], (120, 1))])), "colours.*--estimate-normals"),
        (rows(POINTS, prefix="v ") + "f 1 2 400\n", "refers to point"),
        ("", "empty"),
        (bytes(range(256)), "binary"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) and "\n" not in value else "",
)
def test_doubtful_files_are_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(rl.InputError, match=message):
        read(tmp_path, content)


def test_flags_settle_ambiguity(tmp_path):
    content = rows(np.hstack([POINTS, -NORMALS / 2]))
    surface = read(tmp_path, content, columns="x,y,z")
    assert np.allclose(surface.gather(surface.normals), NORMALS, atol=0.05)
    surface = read(tmp_path, content, columns="x,y,z,nx,ny,nz")
    assert np.allclose(surface.gather(surface.normals), -NORMALS)
    assert read(tmp_path, saved(np.savez, first=POINTS, second=POINTS[:60]), dataset="second").size == 60


def test_zero_normals_count_as_absent(tmp_path):
    surface = read(tmp_path, rows(np.hstack([POINTS, 0 * NORMALS])))
    assert np.allclose(surface.gather(surface.normals), NORMALS, atol=0.05)


def test_unreferenced_vertices_are_dropped(tmp_path, capsys):
    surface = read(tmp_path, "v 0 0 0\n" + rows(POINTS, prefix="v ") + "v 1 1 1\n" + rows(FACES + 2, prefix="f "))
    assert np.array_equal(surface.gather(surface.ids), np.arange(1, 121))
    assert "dropped 2 points" in capsys.readouterr().err


UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
SPELT = {
    "units in the header": ("z (µm);y (µm);x (µm)\n" + rows(POINTS[:, ::-1], ";"), ["cp1252", "cp850", "mac_roman"]),
    "typeset quotes": ("“z”,“y”,“x”\n" + rows(POINTS[:, ::-1], ","), ["cp1252"]),
    "typeset minus": (rows(POINTS).replace("-", "−"), []),
    "dashes and fixed spaces": (rows(POINTS, "\xa0").replace("-", "–"), ["cp1252"]),
    "fixed spaces in OBJ": (rows(POINTS, "\xa0", prefix="v\xa0") + OBJ_FACES, ["cp1252"]),
    "an accent at the very end": (rows(POINTS) + "# pad\n" * 40_000 + "# Größe\n", ["cp1252"]),
    "Cyrillic": ("# поверхность\n" + rows(POINTS, prefix="v "), ["cp1251", "koi8_r"]),
    "Japanese": ("# 細胞の表面\n" + rows(POINTS), ["cp932", "euc_jp"]),
    "a DOS end": (rows(POINTS) + "\x1a", ["cp437"]),
}


@pytest.mark.parametrize("name", SPELT)
def test_numbers_are_the_same_in_every_encoding(tmp_path, name):
    text, code_pages = SPELT[name]
    for encoding in UNICODE + code_pages:
        (path := tmp_path / "scan").write_bytes(text.encode(encoding))
        assert np.allclose(read_share(path, (0, 1), Hints()).points, POINTS, rtol=1e-11, atol=0), encoding


def test_an_accent_does_not_swallow_the_digit_after_it(tmp_path):
    text = "name,x,y,z\n" + rows(POINTS[:1], ",", prefix="é1,") + rows(POINTS[1:], ",", prefix="a,")
    assert read(tmp_path, text.encode("cp1252")).data["name"].tolist().count("é1") == 1


def test_a_minus_that_cannot_be_decoded_is_refused(tmp_path):
    with pytest.raises(rl.InputError, match="not a"):
        read(tmp_path, rows(POINTS).replace("-", "–").encode("mac_roman"))
