"""The formats of particular fields, the data in them, and tables that are easy to misread."""

import gzip
import re

import laspy
import meshio
import nibabel
import numpy as np
import pytest
from support import ball

import rbfloi_par as rl

POINTS, FACES = ball(120)
POINTS = np.round(12.5 * POINTS + [3, -4, 20], 3)


def lines(table, prefix=""):
    return "".join(prefix + " ".join(f"{value:.10g}" for value in row) + "\n" for row in table)


def write(name, path):
    mesh = meshio.Mesh(POINTS, [("triangle", FACES)], {"height": POINTS[:, 2]})
    if name in ("gmsh22", "gmsh"):
        mesh.point_data |= {"gmsh:dim_tags": np.tile([2, 1], (120, 1))} if name == "gmsh" else {}
        mesh.cell_data = {key: [np.ones(len(FACES), int)] for key in ("gmsh:physical", "gmsh:geometrical")}
        meshio.write(path, mesh, name, binary=name == "gmsh")
        path.write_bytes(re.sub(rb"np\.float64\((.*)\)", rb"\1", path.read_bytes()))  # meshio's slip under NumPy 2
    elif name == "xdmf":
        meshio.write(path, mesh, "xdmf", data_format="XML")
    elif name == "gifti":
        arrays = [(POINTS, "f4", "POINTSET"), (FACES, "i4", "TRIANGLE")]
        parts = [nibabel.gifti.GiftiDataArray(a.astype(kind), f"NIFTI_INTENT_{intent}") for a, kind, intent in arrays]
        path.write_bytes(nibabel.GiftiImage(darrays=parts).to_bytes())
    elif name == "freesurfer":
        nibabel.freesurfer.write_geometry(path, POINTS, FACES)
    elif name == "las":
        scan = laspy.create(point_format=0)
        scan.header.scales = [1e-3] * 3
        scan.x, scan.y, scan.z = POINTS.T
        scan.write(path)
    else:
        head = "VERSION .7\nFIELDS x y z height\nSIZE 8 8 8 8\nTYPE F F F F\nWIDTH 120\nHEIGHT 1\nPOINTS 120\n"
        table = POINTS[:, [0, 1, 2, 2]]
        body = b"DATA binary\n" + table.tobytes() if name == "binary pcd" else f"DATA ascii\n{lines(table)}".encode()
        path.write_bytes(head.encode() + body)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", ["gmsh22", "gmsh", "xdmf", "gifti", "freesurfer", "las", "pcd", "binary pcd"])
def test_a_format_is_known_by_its_content(tmp_path, name, packed):
    write(name, path := tmp_path / "surface.dat")
    path.write_bytes(gzip.compress(path.read_bytes()) if packed else path.read_bytes())
    surface = rl.Surface.read(path, scale=2)
    assert np.allclose(surface.gather(surface.points), 2 * POINTS, atol=1e-5)
    assert (surface.mesh.triangles is None) == (name in ("las", "pcd", "binary pcd"))
    if name not in ("gifti", "freesurfer", "las"):
        assert np.allclose(2 * surface.data["height"], surface.points[:, 2])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 5])
    with pytest.raises(rl.InputError, match="cannot read"):
        rl.Surface.read(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_opencarp_brings_tags_and_fibres_without_sign(tmp_path, encoding):
    tags, signs = 3 + (POINTS[FACES][..., 2].mean(axis=1) > 20), (-1) ** np.arange(len(FACES))
    texts = {
        "pts": f"120\n{lines(POINTS)}",
        "ELEM": f"{len(FACES)}\n{lines(np.c_[FACES, tags], 'TR ')}",
        "lon": f"1\n{lines(np.outer(signs, [0.6, 0.8, 0]))}",
    }
    for suffix, text in texts.items():
        (tmp_path / f"heart.{suffix}").write_text(text, encoding, newline="\r\n")
    heart = rl.Surface.read(tmp_path / "heart.pts")
    assert np.allclose(abs(heart.data["fibres"]), [0.6, 0.8, 0])
    assert (heart.data["tag"] == 3 + (heart.points[:, 2] > 20))[abs(heart.points[:, 2] - 20) > 4].all()


@pytest.mark.parametrize("header", ["id,volume,Position X,Position Y,Position Z", "n,size,east,north,up"])
def test_coordinates_need_not_come_first(tmp_path, header):
    table = np.c_[np.arange(120), np.random.default_rng(0).uniform(1, 30, 120), POINTS]
    np.savetxt(tmp_path / "cells.csv", table, "%.8g", ",", header=header, comments="")
    surface = rl.Surface.read(tmp_path / "cells.csv")
    assert np.allclose(surface.gather(surface.points), POINTS)
    assert np.allclose(surface.gather(surface.data[header.split(",")[1]]), table[:, 1])


def test_a_movie_is_not_one_cloud(tmp_path):
    table = np.vstack([np.c_[np.full(120, t), POINTS * (1 + t / 10)] for t in range(3)])
    np.savetxt(tmp_path / "film.csv", table, "%.8g", ",", header="t,x,y,z", comments="")
    with pytest.raises(rl.InputError, match="frame"):
        rl.Surface.read(tmp_path / "film.csv")
    last = rl.Surface.read(tmp_path / "film.csv", frame=2)
    assert np.allclose(last.gather(last.points), 1.2 * POINTS)


def test_a_known_format_that_is_not_read_is_named(tmp_path):
    (tmp_path / "model.glb").write_bytes(b"glTF\x02\0\0\0" + bytes(100))
    with pytest.raises(rl.InputError, match="(?i)gltf"):
        rl.Surface.read(tmp_path / "model.glb")


@pytest.mark.parametrize(
    ("name", "nodes", "arrays"),
    [
        ("atrium_fibres.pts", 60_100, {"fibres", "tag"}),
        ("LA_model.vtk", 8843, {"fibres", "scar", "activation_times"}),
        ("pial_left.gii.gz", 10_242, set()),
        ("lh.white.gz", 149_244, {"thickness"}),
        ("midgut_01.obj", 20_212, set()),
    ],
)
def test_public_files_open_with_their_data(data, name, nodes, arrays):
    surface = rl.Surface.read(data / name)
    assert surface.size == nodes and arrays <= set(surface.data) and surface.mesh.triangles is not None
