"""Meshes to and from other packages."""

import re
import sys

import meshio
import numpy as np
import pytest
import pyvista as pv
import trimesh
from support import ROOT, SMALL_CELL, ball, cube_lattice, latitude_grid, plate, script

import rbfloi_par as rl

POINTS, FACES = ball(700)
HEIGHT = POINTS[:, 2]
SIDE = (POINTS[FACES, 0].mean(axis=1) > 0).astype(int)


def of_pyvista():
    mesh = pv.PolyData.from_regular_faces(POINTS, FACES)
    mesh.point_data["height"] = HEIGHT
    mesh.cell_data["side"] = SIDE
    return mesh


def of_trimesh():
    return trimesh.Trimesh(POINTS, FACES, vertex_attributes={"height": HEIGHT}, face_attributes={"side": SIDE})


def of_meshio():
    cells = [("line", FACES[:5, :2]), ("triangle", FACES[:100]), ("triangle", FACES[100:])]
    return meshio.Mesh(POINTS, cells, {"height": HEIGHT}, {"side": [np.full(5, 7), SIDE[:100], SIDE[100:]]})


def of_blocks():
    grid = of_pyvista().cast_to_unstructured_grid()
    return pv.MultiBlock([grid.extract_cells(SIDE == 0), pv.MultiBlock([grid.extract_cells(SIDE == 1), None])])


@pytest.mark.parametrize("make", [of_pyvista, of_trimesh, of_meshio, of_blocks, lambda: of_pyvista().strip()])
def test_a_mesh_comes_with_its_data(make):
    surface = rl.Surface.from_mesh(make(), weld=True)
    x = surface.points
    assert surface.size == 700 and np.array_equal(surface.data["height"], x[:, 2])
    if "side" in surface.data or make in (of_pyvista, of_trimesh, of_meshio, of_blocks):
        assert np.array_equal(surface.data["side"][abs(x[:, 0]) > 0.15], x[abs(x[:, 0]) > 0.15, 0] > 0)
    assert np.allclose(rl.eigenpairs(rl.Operators(surface), 5)[0], [0, 2, 2, 2, 6], atol=1e-3)


def test_faces_may_be_of_any_kind():
    points, triangles = plate(12)
    quads = np.c_[triangles[:121], triangles[121:, 2]]
    mixed = [*quads[:50].tolist(), *triangles[50:121].tolist(), *triangles[171:].tolist()]
    for faces in (triangles, triangles + 1, triangles.tolist(), quads, mixed, np.c_[np.full(242, 3), triangles], None):
        surface = rl.Surface.from_mesh((points[:, :2], faces))
        assert surface.boundary.sum() == 44 and rl.Operators(surface, 1).integrate(1) == pytest.approx(1)


def test_a_solid_gives_its_outside_and_a_scene_its_placed_parts():
    solid = pv.ImageData(dimensions=(9, 9, 9), spacing=(0.25,) * 3).cast_to_unstructured_grid()
    for mesh in (solid, solid.triangulate(), (solid.points, solid.triangulate().cells_dict[10])):
        assert rl.Operators(rl.Surface.from_mesh(mesh), 1).integrate(1) == pytest.approx(24)
    scene = trimesh.Scene(of_trimesh())
    scene.add_geometry(of_trimesh(), transform=trimesh.transformations.translation_matrix([5, 0, 0]))
    assert rl.Operators(rl.Surface.from_mesh(scene)).integrate(lambda x: x[:, 0]) == pytest.approx(20 * np.pi, 1e-4)


def test_long_triangles_are_refused_and_resampling_mends_them(capsys):
    capsule = rl.Surface.from_mesh(trimesh.creation.capsule(height=2, radius=1))
    with pytest.raises(rl.InputError, match="50% of the area lies in long triangles.*resample"):
        rl.Operators(capsule)
    coarse = rl.eigenpairs(rl.Operators(capsule, rough=True), 2)[0][1]
    lowest = rl.eigenpairs(rl.Operators(capsule.resample(1500)), 2)[0][1]
    # Exactly: a Legendre function on each cap meets a sine on the cylinder.
    assert lowest == pytest.approx(0.597403, 3e-3) and coarse < 0.9 * lowest
    rl.Operators(rl.Surface.from_mesh(ball(100))).integrate(1)
    assert "long triangles" not in capsys.readouterr().err


@pytest.mark.parametrize("constructor", [rl.Surface, rl.Surface.read, rl.Surface.from_image])
def test_a_mesh_or_a_file_in_the_wrong_place_is_sent_to_its_constructor(constructor):
    for mesh in (pv.Sphere(), trimesh.Trimesh(POINTS, FACES), meshio.Mesh(POINTS, {"triangle": FACES})):
        with pytest.raises(rl.InputError, match="Surface.from_mesh takes"):
            constructor(mesh)
    if constructor != rl.Surface.read:
        with pytest.raises(rl.InputError, match="Surface.read takes"):
            constructor("cell.tif")


def test_the_stale_normals_of_a_deformed_mesh_are_not_used():
    mesh = pv.Icosphere(nsub=4).compute_normals()
    mesh.points[:, 2] *= 1.3
    surface = rl.Surface.from_mesh(mesh)
    exact = surface.points / [1, 1, 1.69]
    assert np.allclose(surface.normals, exact / np.linalg.norm(exact, axis=1)[:, None], atol=1e-4)
    assert not surface.data


@pytest.mark.parametrize(
    ("mesh", "cause"),
    [
        ("cell.ply", "Surface.read"),
        (POINTS, "bare points"),
        ((FACES, POINTS), "in the order"),
        ((POINTS, FACES + 5), "refers to point"),
        ((POINTS, FACES.ravel()), "one row"),
        (pv.PolyData(), "no points"),
        (pv.ImageData(dimensions=(9, 9, 9)), "from_image"),
    ],
)
def test_what_is_no_mesh_is_named(mesh, cause):
    with pytest.raises(rl.InputError, match=cause):
        rl.Surface.from_mesh(mesh)


def test_a_round_trip_on_three_ranks_keeps_order_faces_and_data(tmp_path):
    mesh = of_pyvista()
    mesh.point_data["u"] = 3 * HEIGHT
    mesh.point_data["region"] = np.where(HEIGHT > 0, "north", "south")
    mesh.save(tmp_path / "given.vtp")
    source = """
        import pyvista as pv
        surface = rl.Surface.from_mesh(pv.read("given.vtp") if comm.rank == 0 else None)
        problem = rl.Equation(rl.Operators(surface), lambda t, x, u, v: (rl.lap(u), -v))
        result = rl.solve(problem, {"u": surface.data["height"], "v": np.cross([0, 0, 1], surface.points)}, 0.5)
        mesh, cloud = result.to_pyvista(), rl.shapes.torus(600).to_pyvista()
        assert (mesh is None) == (cloud is None) == (comm.rank > 0)
        if comm.rank == 0:
            mesh.save("result.vtp"), cloud.save("cloud.vtp")
    """
    script(3, source, cwd=tmp_path)
    back = pv.read(tmp_path / "result.vtp")
    assert (
        np.array_equal(back.points, POINTS) and back.volume == pytest.approx(mesh.volume) and back.n_cells == len(FACES)
    )
    assert back.active_scalars_name == "u" and back.field_data["t"] == 0.5
    assert np.allclose(back["u"], np.exp(-1) * HEIGHT, atol=1e-4) and np.allclose(back["Normals"], POINTS, atol=1e-4)
    assert np.allclose(back["v"], np.exp(-0.5) * np.cross([0, 0, 1], POINTS), atol=1e-4)
    assert np.array_equal(back["data_u"], mesh["u"]) and np.array_equal(back["region"], mesh["region"])
    assert np.array_equal(pv.read(tmp_path / "cloud.vtp").faces, rl.shapes.torus(600).to_pyvista().faces)


@pytest.mark.parametrize(
    ("points", "area"), [(POINTS, 4 * np.pi), (latitude_grid(30), 4 * np.pi), (cube_lattice(12), 6)]
)
def test_a_cloud_gets_triangles_that_cover_it_once(points, area):
    mesh = rl.Surface(points).to_pyvista()
    assert mesh.area == pytest.approx(area, 0.01) and mesh.n_cells <= 2 * len(points) - 4


def test_an_interior_and_a_heart_bring_their_own(sphere):
    inside = rl.Equation(rl.Interior(sphere.surface), lambda t, x, c: -c)
    result = rl.solve(inside, {"c": lambda x: x[:, 0]}, 1.0)
    grid = result.to_pyvista(interior=True)
    volumes = grid.compute_cell_sizes()["Volume"]
    assert volumes.min() >= 0 and volumes.sum() == pytest.approx(4 * np.pi / 3, 0.02)
    for mesh in (grid, result.to_pyvista()):
        assert np.allclose(mesh["c"], np.exp(-1) * mesh.points[:, 0], atol=1e-4)
    cell = rl.CellModel.read(SMALL_CELL)
    beat = rl.solve(rl.Monodomain(sphere, cell, 0.1, rl.pace(lambda x: x[:, 2] > 0.5)), cell.initial, 10.0)
    assert np.array_equal(beat.to_pyvista()["activation"], sphere.surface.gather(beat.beats.activation[0]))
    with pytest.raises(rl.InputError, match="no interior"):
        beat.to_pyvista(interior=True)


def test_a_missing_extra_names_the_command_that_installs_it(sphere, monkeypatch, tmp_path):
    of_pyvista().save(tmp_path / "ball.vtp")
    uses = {
        "pyvista": (sphere.surface.to_pyvista, "pyvista"),
        "myokit": (lambda: rl.CellModel.read(SMALL_CELL), "cells"),
        "skimage.measure": (lambda: rl.Surface.from_image(np.pad(np.ones((9, 9, 9), bool), 3), (1, 1, 1)), "images"),
        "vtkmodules": (lambda: rl.Surface.read(tmp_path / "ball.vtp"), "vtk"),
    }
    project = (ROOT / "pyproject.toml").read_text()
    for module, (use, extra) in uses.items():
        packages = re.findall(r'"([\w-]+)', re.search(rf"(?m)^{extra} = (.*)", project)[1])
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(rl.InputError, match=f"{sys.executable} -m pip install {' '.join(packages)}$"):
            use()
