"""Meshes as Gmsh, VTK, meshio and nibabel write them, and the values that go with them."""

import re

import h5py
import meshio
import nibabel
import numpy as np
import pytest
from nibabel.gifti import GiftiDataArray, GiftiImage
from support import ball

import rbfloi_par as rl

POINTS, FACES = ball(150)
HEIGHTS = POINTS[:, 2]


def faces_of(surface):
    """The area, the volume, and whether it is closed."""
    corners = surface.points[surface.mesh.triangles]
    area = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1).sum() / 2
    return round(area, 6), round(np.linalg.det(corners).sum() / 6, 6), not surface.boundary.any()


def same_as_ball(surface):
    return faces_of(surface) == faces_of(rl.Surface(POINTS, triangles=FACES))


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except OSError as error:
        pytest.skip(f"the gmsh package needs system libraries (see docs/contributing.md): {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


def mesh_a_box(gmsh, has_quads, order, is_complete):
    """1 × 1 × 2: prisms or hexahedra below, and tetrahedra above, with pyramids between if need be."""
    model = gmsh.model
    base = model.occ.addRectangle(0, 0, 0, 1, 1)
    top = model.occ.extrude([(2, base)], 0, 0, 1, [3], recombine=True)[0]
    model.occ.extrude([top], 0, 0, 1)
    model.occ.synchronize()
    if has_quads:
        model.mesh.setRecombine(2, base)
    model.addPhysicalGroup(3, [1, 2], 5)
    model.addPhysicalGroup(3, [2], 6)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", not is_complete)
    model.mesh.generate(3)
    model.mesh.setOrder(order)


@pytest.mark.parametrize("has_quads", [False, True])
@pytest.mark.parametrize(("order", "is_complete"), [(1, True), (2, True), (2, False), (3, True)])
def test_gmsh_solids_of_every_kind_in_every_version(gmsh, tmp_path, has_quads, order, is_complete):
    mesh_a_box(gmsh, has_quads, order, is_complete)
    for version, is_binary, saves_all in [(2.2, 0, 0), (2.2, 1, 0), (4.0, 0, 1), (4.1, 0, 1), (4.1, 1, 0)]:
        for name, value in (("MshFileVersion", version), ("Binary", is_binary), ("SaveAll", saves_all)):
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.option.setNumber("Mesh.SaveParametric", version > 4)
        gmsh.write(str(tmp_path / "box.msh"))
        surface = rl.Surface.read(tmp_path / "box.msh")
        assert faces_of(surface) == (10, 2, True) and set(surface.data["physical"]) == {5}


@pytest.mark.parametrize(("version", "is_binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_gmsh_values_go_by_tag(gmsh, tmp_path, version, is_binary):
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    tags = gmsh.model.mesh.getNodes()[0]
    gmsh.model.mesh.renumberNodes(tags, 3 * np.random.default_rng(0).permutation(tags))
    tags, places, _ = gmsh.model.mesh.getNodes()
    heights, view = places[2::3], gmsh.view.add("height")
    gmsh.view.addHomogeneousModelData(
        view, 0, gmsh.model.getCurrent(), "NodeData", tags[heights > 0], heights[heights > 0]
    )
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", is_binary)
    gmsh.view.write(view, str(tmp_path / "ball.msh"))
    surface = rl.Surface.read(tmp_path / "ball.msh")
    z = surface.points[:, 2]
    assert np.allclose(surface.data["height"], np.where(z > 0, z, np.nan), equal_nan=True)


@pytest.mark.parametrize("suffix", ["vtk", "vtu", "xdmf"])
def test_quadratic_solids_with_their_lines_in_other_formats(gmsh, tmp_path, suffix):
    mesh_a_box(gmsh, False, 2, True)
    gmsh.option.setNumber("Mesh.SaveAll", 1)
    gmsh.write(str(tmp_path / "box.vtk"))
    if suffix != "vtk":
        mesh = meshio.read(tmp_path / "box.vtk")
        meshio.Mesh(mesh.points, [b for b in mesh.cells if b.type != "vertex"]).write(tmp_path / f"box.{suffix}")
    assert faces_of(rl.Surface.read(tmp_path / f"box.{suffix}")) == (10, 2, True)


def item(values):
    kind, shape = "Int" if values.dtype.kind == "i" else "Float", " ".join(map(str, values.shape))
    return f'<DataItem NumberType="{kind}" Dimensions="{shape}">{" ".join(map(str, values.flat))}</DataItem>'


def shape(points=POINTS, cells=FACES, kind="Triangle"):
    geometry = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
    geometry = geometry if points is None else f'<Geometry GeometryType="XYZ">{item(points)}</Geometry>'
    return f'<Topology TopologyType="{kind}" NodesPerElement="{cells.shape[1]}">{item(cells)}</Topology>{geometry}'


def values(name, content, centre="Node"):
    content = content if isinstance(content, str) else item(content)
    return f'<Attribute Name="{name}" Center="{centre}">{content}</Attribute>'


def xdmf(folder, body, **options):
    text = f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{body}</Domain></Xdmf>'
    (folder / "a.xdmf").write_text(text)
    return rl.Surface.read(folder / "a.xdmf", **options)


def test_xdmf_tags_of_other_grids_go_to_their_own_faces(tmp_path, capsys):
    north = FACES[HEIGHTS[FACES].min(axis=1) > 0][::-1]
    tags = f"<Grid>{shape(None, north)}{values('north', np.full(len(north), 4), 'Cell')}</Grid>"
    edges = f"<Grid>{shape(None, FACES[:, :2], 'PolyLine')}{values('edges', np.arange(len(FACES)), 'Cell')}</Grid>"
    surface = xdmf(tmp_path, f"<Grid>{shape()}</Grid>{tags}{edges}")
    z = surface.points[:, 2]
    assert (surface.data["north"] == 4 * (z > 0))[abs(z) > 0.3].all()
    assert "edges" not in surface.data and "left out 'edges'" in capsys.readouterr().err


def test_xdmf_blocks_are_joined_at_each_time(tmp_path):
    def blocks(radius):
        for is_north in (False, True):
            used, cells = np.unique(FACES[(HEIGHTS[FACES].sum(axis=1) > 0) == is_north], return_inverse=True)
            yield f"<Grid>{shape(radius * POINTS[used], cells.reshape(-1, 3))}{values('z', HEIGHTS[used])}</Grid>"

    frames = "".join(f'<Grid GridType="Collection">{"".join(blocks(radius))}</Grid>' for radius in (2, 1))
    times = f'<Time TimeType="List">{item(np.array([0, 0.5]))}</Time>'
    surface = xdmf(tmp_path, f'<Grid GridType="Collection" CollectionType="Temporal">{times}{frames}</Grid>', frame=1)
    assert same_as_ball(surface) and np.allclose(surface.data["z"], surface.points[:, 2])
    assert rl.Movie.read(tmp_path / "a.xdmf").times == [0, 0.5]


def test_xdmf_references_and_hyperslabs(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"] = np.stack([0 * HEIGHTS, HEIGHTS])[:, :, None]
    whole = '<DataItem Format="HDF" Dimensions="2 150 1">a.h5:/u</DataItem>'
    slab = f'<DataItem ItemType="HyperSlab" Dimensions="1 150 1">{item(np.array([1, 0, 0, 1, 1, 1, 1, 150, 1]))}{whole}'
    mesh = '<Topology Reference="/Xdmf/Domain/Topology[1]"/><Geometry Reference="XML">/Xdmf/Domain/Geometry</Geometry>'
    surface = xdmf(tmp_path, f"{shape()}<Grid>{mesh}{values('z', slab + '</DataItem>')}</Grid>")
    assert same_as_ball(surface) and np.allclose(surface.data["z"], surface.points[:, 2])


def test_a_series_from_meshio_gives_each_frames_values(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(POINTS, [("triangle", FACES)])
        for t in (1, 2, 3):
            writer.write_data(t, {"u": t * HEIGHTS})
    for frame, factor in ((None, 3), (1, 2)):
        surface = rl.Surface.read("a.xdmf", frame=frame)
        assert np.allclose(surface.data["u"], factor * surface.points[:, 2])


def test_nan_vertices_leave_holes_and_a_notice(tmp_path, capsys):
    points = np.where(np.arange(150)[:, None] % 70 == 5, np.nan, POINTS)
    meshio.Mesh(points, [("triangle", FACES)], cell_data={"z": [HEIGHTS[FACES].mean(axis=1)]}).write(tmp_path / "a.vtu")
    surface = rl.Surface.read(tmp_path / "a.vtu")
    assert "3 vertices are NaN" in capsys.readouterr().err and surface.size == 147
    assert abs(surface.data["z"] - surface.points[:, 2]).max() < 0.15
    assert np.array_equal(surface.gather(surface.points, input_rows=True), points, equal_nan=True)


def test_a_ply_element_may_have_no_properties(tmp_path):
    meshio.Mesh(POINTS, [("triangle", FACES.astype(np.int32))]).write(path := tmp_path / "a.ply")
    path.write_bytes(path.read_bytes().replace(b"element face", b"element edge 444\nelement face"))
    assert same_as_ball(rl.Surface.read(path))


@pytest.mark.parametrize(("written", "colour"), [("4.2108e+06", [128, 128, 224]), ("4210800", [64, 64, 112])])
def test_a_pcd_colour_is_packed_in_a_float_or_a_whole_number(tmp_path, written, colour):
    head = "VERSION .7\nFIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nWIDTH 150\nHEIGHT 1\nDATA ascii\n"
    (tmp_path / "a.pcd").write_text(head + "".join(f"{x} {y} {z} {written}\n" for x, y, z in POINTS))
    assert (rl.Surface.read(tmp_path / "a.pcd").data["colours"] == colour).all()


MASKED = np.where(HEIGHTS > 0.9, np.nan, HEIGHTS)


def sparse_gifti(path):
    nodes = np.flatnonzero(np.isfinite(MASKED))[::-1].astype(np.int32)
    GiftiImage(darrays=[GiftiDataArray(nodes, "node index"), GiftiDataArray(MASKED[nodes].astype("f4"))]).to_filename(
        path
    )


def external_gifti(path):
    text = GiftiImage(darrays=[GiftiDataArray(MASKED.astype("<f4"))]).to_bytes().decode()
    text = re.sub("<Data>.*</Data>", "<Data/>", text).replace("GZipBase64Binary", "ExternalFileBinary")
    path.write_text(text.replace('ExternalFileName=""', 'ExternalFileName="beside.bin"'))
    MASKED.astype("<f4").tofile(path.with_name("beside.bin"))


def lines(head="", mark=".", missing="nan"):
    text = "".join(f"{value:.7f}\n" for value in MASKED).replace(".", mark).replace("nan", missing)
    return lambda path: path.write_text(head + text)


VALUES = {
    "sparse.gii": sparse_gifti,
    "external.gii": external_gifti,
    "lh.depth.mgh": lambda path: nibabel.MGHImage(MASKED[:, None, None].astype("f4"), None).to_filename(path),
    "lh.depth": lambda path: nibabel.freesurfer.write_morph_data(path, MASKED),
    "plain.txt": lines(),
    "named.csv": lines("z\n", missing="NA"),
    "commas.txt": lines("# depth\n", ","),
    "pandas.csv": lambda path: path.write_text(
        ",0\n" + "".join(f"{i},{v}\n" for i, v in enumerate(MASKED)).replace("nan", "")
    ),
}


@pytest.mark.parametrize("name", VALUES)
def test_values_beside_a_surface_keep_their_rows_and_their_gaps(tmp_path, name):
    VALUES[name](tmp_path / name)
    surface = rl.Surface(POINTS, triangles=FACES)
    assert np.allclose(surface.gather(surface.read_values(tmp_path / name)), MASKED, atol=1e-6, equal_nan=True)


def test_commas_that_may_be_either_are_asked_about(tmp_path):
    (path := tmp_path / "a.txt").write_text("3,25\n" * 150)
    surface = rl.Surface(POINTS, triangles=FACES)
    with pytest.raises(rl.InputError, match="decimal="):
        surface.read_values(path)
    assert (surface.read_values(path, decimal=",") == 3.25).all()
    assert (surface.read_values(path, decimal=".") == [3, 25]).all()


def vtk_writes(path, kind):
    from vtkmodules import vtkIOXML
    from vtkmodules.vtkCommonDataModel import vtkMultiBlockDataSet
    from vtkmodules.vtkFiltersSources import vtkSphereSource
    from vtkmodules.vtkImagingSources import vtkImageEllipsoidSource

    source = vtkImageEllipsoidSource() if kind == "ImageData" else vtkSphereSource()
    source.Update()
    held = source.GetOutput()
    if kind == "MultiBlockData":
        held = vtkMultiBlockDataSet()
        held.SetBlock(0, source.GetOutput())
    writer = getattr(vtkIOXML, f"vtkXML{kind}Writer")()
    writer.SetFileName(str(path))
    writer.SetInputData(held)
    writer.Write()


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.vtm", lambda path: vtk_writes(path, "MultiBlockData"), "several blocks"),
        ("a.vti", lambda path: vtk_writes(path, "ImageData"), "regular grid"),
        ("a.pvd", lambda path: path.write_text('<VTKFile type="Collection"><Collection/></VTKFile>'), "several blocks"),
        ("a.msh", lambda path: path.write_text("$MeshFormat\n3.0 0 8\n$EndMeshFormat\n"), "version 3"),
        ("a.mesh", lambda path: meshio.Mesh(POINTS, [("triangle", FACES)]).write(path), "Medit"),
    ],
)
def test_a_valid_file_that_is_not_read_is_not_called_damaged(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(rl.InputError, match=message) as refusal:
        rl.Surface.read(tmp_path / name)
    assert not re.search("damaged|cut short", str(refusal.value).replace(str(tmp_path), ""))
