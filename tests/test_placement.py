"""A surface knows where it is: its scale, unit and anatomical space, and the stage under a movie."""

import gzip
import pickle
import struct

import nibabel
import nrrd
import numpy as np
import pytest
import pyvista
import tifffile
from nibabel.gifti import GiftiCoordSystem, GiftiDataArray
from scipy.spatial.transform import Rotation
from support import ball, script

import rbfloi_par as rl
from rbfloi_par.formats.contents import Hints
from rbfloi_par.formats.readers import read_share

SPHERE, FACES = ball(120)
INDICES = 5 * SPHERE + [11, 12, 13]  # (i, j, k)
WEIGHTS = np.array([1.0, 30, 900])
RAMP = (np.mgrid[:24, :24, :24].T @ WEIGHTS).astype("f4")  # [k, j, i], from which a value tells the place
MASK = (np.linalg.norm(np.mgrid[:24, :24, :24].T - [11, 12, 13], axis=-1) < 6).astype("u1")
CONFORMED = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
OBLIQUE = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() @ CONFORMED
TO_LPS = np.array([-1, -1, 1])


def volume(path, linear, origin, unit="unknown", values=RAMP):
    kind = nibabel.MGHImage if path.suffix == ".mgz" else nibabel.Nifti1Image
    image = kind(values.T, nibabel.affines.from_matvec(np.array(linear, float), origin))
    if kind is nibabel.Nifti1Image:
        image.header.set_xyzt_units(unit)
    image.to_filename(path)
    return path


def assert_on_its_voxels(surface, path, **options):
    assert np.allclose(surface.sample(path, **options), INDICES[surface.ids] @ WEIGHTS, rtol=0, atol=0.05)


def freesurfer(path, how, orig):
    """The surface of INDICES, as FreeSurfer and its converters write it. Returns the points in the file."""
    header = nibabel.load(orig).header
    in_scanner = how in ("scanner", "gifti in scanner", "gifti moved to a template")
    points = nibabel.affines.apply_affine(header.get_vox2ras() if in_scanner else header.get_vox2ras_tkr(), INDICES)
    vectors = dict(zip("xyzc", [*header["Mdc"], header["Pxyz_c"]], strict=True))
    if how.startswith("gifti"):
        told = {f"VolGeom{a.upper()}_{w}": str(v[n]) for a, v in vectors.items() for n, w in enumerate("RAS")}
        system = {
            "gifti": GiftiCoordSystem(0, 3, np.diag([1.1, 1.2, 0.9, 1])),
            "gifti in scanner": GiftiCoordSystem(1, 0),
            "gifti moved to a template": GiftiCoordSystem(3, 3),
            "gifti with a matrix": GiftiCoordSystem(
                0, 1, header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
            ),
        }[how]
        array = GiftiDataArray(points.astype("f4"), "pointset", coordsys=system, meta={} if "matrix" in how else told)
        path.write_bytes(nibabel.GiftiImage(darrays=[array, GiftiDataArray(FACES.astype("i4"), "triangle")]).to_bytes())
        return points
    info = {"head": [2, 0, 20], "valid": "1  # volume info valid", "filename": "orig.mgz", "volume": [24] * 3}
    info |= {"voxelsize": header["delta"]} | {f"{name}ras": vector for name, vector in vectors.items()}
    nibabel.freesurfer.write_geometry(path, points, FACES, volume_info=None if how == "bare" else info)
    data = path.read_bytes().replace(struct.pack(">3i", 2, 0, 20) + b"v", struct.pack(">3i", 2, in_scanner, 20) + b"v")
    path.write_bytes(gzip.compress(data))
    return points


@pytest.mark.parametrize(
    "how",
    ["footer", "scanner", "bare", "gifti", "gifti in scanner", "gifti moved to a template", "gifti with a matrix"],
)
def test_a_freesurfer_surface_lies_on_its_volume_and_keeps_its_coordinates(tmp_path, how):
    orig = volume(tmp_path / "orig.mgz", 0.8 * (CONFORMED if how == "bare" else OBLIQUE), [13, -15, 6])
    points = freesurfer(tmp_path / "lh.white", how, orig)
    surface = rl.Surface.read(tmp_path / "lh.white", scale=0.1)
    assert np.allclose(surface.points, 0.1 * points[surface.ids], atol=1e-6)
    assert_on_its_voxels(surface, orig)
    if how == "bare":
        with pytest.raises(rl.InputError, match="c_ras"):
            surface.sample(volume(tmp_path / "raw.nii", np.eye(3), [-12, -12, -12]))


def test_a_real_subject_has_its_centre(data):
    placement = read_share(data / "lh.white.gz", (0, 1), Hints()).placement
    assert np.allclose(
        placement.affine, nibabel.affines.from_matvec(np.eye(3), [-0.49995, 29.37274, -48.90473]), 0, 1e-5
    )


def slicer_model(path, points, space):
    """Slicer names the space in the file's title or first comment, or in a field of its own."""
    mark = f"3D Slicer output. SPACE={space}" if space else "no mark"
    vertices, faces = (["{} {} {}".format(*row) for row in table] for table in (points, FACES + 1))
    if path.suffix == ".vtp":
        mesh = pyvista.PolyData.from_regular_faces(points, FACES)
        mesh.field_data["SPACE"] = [space]
        mesh.save(path)
    else:
        path.write_text(f"# {mark}\nv " + "\nv ".join(vertices) + "\nf " + "\nf ".join(faces) + "\n")
    return path


@pytest.mark.parametrize(("name", "space"), [("a.obj", "LPS"), ("a.obj", "RAS"), ("a.vtp", "LPS")])
def test_a_slicer_model_lies_on_scans_in_any_space_and_unit(tmp_path, name, space):
    origin = np.array([-9, -13, 4])
    points = (INDICES @ OBLIQUE.T + origin) * (TO_LPS if space == "LPS" else 1)
    surface = rl.Surface.read(slicer_model(tmp_path / name, points, space), scale=3)
    assert_on_its_voxels(surface, volume(tmp_path / "a.nii", OBLIQUE / 1000, origin / 1000, "meter"))
    for named, signs in (("left-posterior-superior", TO_LPS), ("LAS", np.array([-1, 1, 1])), ("RAS", 1)):
        told = {"space": named, "space directions": OBLIQUE.T * signs, "space origin": origin * signs}
        nrrd.write(str(tmp_path / "a.nrrd"), RAMP.T, told)
        assert_on_its_voxels(surface, tmp_path / "a.nrrd")


def test_what_the_files_leave_open_is_settled_by_the_fit_or_refused(tmp_path):
    def model(points, space="", scale=1):
        return rl.Surface.read(slicer_model(tmp_path / "a.obj", points, space), scale=scale)

    scan = volume(tmp_path / "a.nii", np.eye(3), [0, 0, 0], "mm")
    for factor, scale in ((1000, 1e-3), (1e-3, 1000), (1, 1e-3), (1, 1000)):
        assert_on_its_voxels(model(factor * INDICES, scale=scale), scan)
    with pytest.raises(rl.InputError, match="sample scale=0.5.*scale=1"):
        model(INDICES, scale=0.5).sample(scan)
    assert_on_its_voxels(model(INDICES, scale=0.5), scan, scale=0.5)
    with pytest.raises(rl.InputError, match="LPS.*RAS"):
        model((INDICES + [9, 9, 0]) * TO_LPS).sample(volume(tmp_path / "b.nii", np.eye(3), [9, 9, 0]))
    mislabelled = volume(tmp_path / "c.nii", np.eye(3), [0, 0, 0], "meter")
    with pytest.raises(rl.InputError, match="unit mm and the image m.*scale="):
        model(INDICES, "RAS").sample(mislabelled)
    assert_on_its_voxels(model(INDICES, "RAS"), mislabelled, scale=1)


def test_the_placement_follows_the_nodes(tmp_path):
    stain = volume(tmp_path / "a.nii", np.eye(3), [0, 0, 0])
    surface = rl.Surface.read(slicer_model(tmp_path / "a.obj", INDICES * TO_LPS, "LPS"), scale=0.5)
    later = rl.Surface.read(slicer_model(tmp_path / "b.obj", INDICES + 1, "RAS"), scale=0.5)
    movie = rl.Movie([surface, later], [0, 1], n=150)
    assert np.allclose(movie.surfaces[1].points, 0.5 * (INDICES + 1)[later.ids] * TO_LPS)
    for other in (surface.thin(1.2), surface.resample(150), pickle.loads(pickle.dumps(surface)), movie.at(0.5)):
        assert np.allclose(other.sample(stain), 2 * other.points * TO_LPS @ WEIGHTS)


def test_an_image_without_a_size_lies_on_the_surfaces_own_grid(tmp_path):
    for name, values in (("mask.tif", MASK), ("stain.tif", RAMP), ("cropped.tif", RAMP[1:])):
        tifffile.imwrite(tmp_path / name, values)
    voxel = np.array([3, 2, 2.5])
    surface = rl.Surface.read(tmp_path / "mask.tif", voxel=voxel, scale=0.1, n=200)
    for image in (RAMP, tmp_path / "stain.tif"):
        for given in (None, voxel, 0.1 * voxel):
            assert np.allclose(surface.sample(image, given), 10 * surface.points / voxel[::-1] @ WEIGHTS)
    with pytest.raises(rl.InputError, match="no voxel size"):
        surface.sample(tmp_path / "cropped.tif")


def filmed(path, frames, positions, unit):
    planes = {"PositionX": np.repeat(positions, 24).tolist()}
    planes |= {"PositionXUnit": [unit] * 24 * len(frames)} if unit else {}
    told = {"axes": "TZYX", "Plane": planes} | {f"PhysicalSize{axis}": 1 for axis in "XYZ"}
    tifffile.imwrite(path, np.array(frames), ome=True, metadata=told)
    return path


def test_a_cell_at_rest_stays_so_while_the_stage_moves(tmp_path):
    frames, positions = [MASK, np.roll(MASK, -3, axis=2)], [7.0, 7.003]
    whole = filmed(tmp_path / "a.tif", frames, positions, "mm")
    apart = [filmed(tmp_path / f"{t}.tif", frames[t : t + 1], positions[t : t + 1], "mm") for t in (0, 1)]
    tifffile.imwrite(
        mask := tmp_path / "mask.tif", frames[1], imagej=True, metadata={"spacing": 1, "unit": "um", "axes": "ZYX"}
    )
    for paths in (whole, apart):
        last = rl.Movie.read(paths, n=200, scale=2).surfaces[1]
        assert np.allclose(last.points.mean(axis=0), [22, 24, 26], atol=0.3)
        expected = last.sample(whole, frame=1)
        assert abs(expected - 0.5).mean() < 0.2
        for found in (last.sample(whole, frame=0), last.sample(mask), last.sample(frames[1], 2)):
            assert np.allclose(found, expected)
    with pytest.raises(rl.InputError, match="stage moves.*voxel="):
        rl.Movie.read(filmed(whole, frames, positions, None), n=200)


def test_frames_in_other_units_and_spaces_join_the_first(tmp_path):
    first = volume(tmp_path / "a.nii", np.eye(3), [0, 0, 0], "mm", MASK)
    told = {"space": "LAS", "space directions": np.diag([-1e-3, 1e-3, 1e-3]), "space units": ["m"] * 3}
    nrrd.write(str(tmp_path / "b.nrrd"), MASK.T, told)
    last = rl.Movie.read([first, tmp_path / "b.nrrd"], spacing=1.5).surfaces[1]
    assert np.allclose(last.points - [11, 12, 13], 6 * last.normals, atol=0.5)


def test_every_rank_converts_and_refuses_alike(tmp_path):
    slicer_model(tmp_path / "a.obj", INDICES * TO_LPS, "LPS")
    volume(tmp_path / "a.nii", np.eye(3), [0, 0, 0])
    volume(tmp_path / "wrong.nii", np.eye(3), [0, 0, 0], "micron")
    tifffile.imwrite(tmp_path / "plain.tif", MASK)
    source = """
        import sys
        surface = rl.Surface.read(f"{sys.argv[1]}/a.obj", scale=2)
        assert surface.placement.space == "LPS"
        assert np.allclose(surface.sample(f"{sys.argv[1]}/a.nii"), surface.points @ [-0.5, -15, 450])
        for name in ("wrong.nii", "plain.tif"):
            try:
                surface.sample(f"{sys.argv[1]}/{name}")
            except rl.InputError:
                print("refused")
    """
    assert script(2, source, tmp_path).count("refused") == 4
