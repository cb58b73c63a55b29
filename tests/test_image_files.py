"""Stacks as each format's own package writes them: where their voxels lie, and which axis is which."""

import gzip

import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

import rbfloi_par as rl
from rbfloi_par.cli.parser import parse

CENTRE, RADII = np.array([8.3, 10.4, 13.2]), np.array([6, 7, 9])  # as indices (k, j, i)
MASK = (np.linalg.norm((np.mgrid[:18, :22, :26].T - CENTRE) / RADII, axis=-1).T < 1).astype(np.uint8)
PLAIN = np.diag([0.2, 0.25, 0.5])  # takes (i, j, k) to (x, y, z)
MIRRORED = Rotation.from_rotvec([0.4, 0.2, -0.9]).as_matrix() @ PLAIN * [-1, 1, 1]
ORIGIN = np.array([30.0, -12.0, 5.0])
IMAGEJ = {"imagej": True, "resolution": (5, 4)}


def affine(linear):
    return np.block([[linear, ORIGIN[:, None]], [np.zeros(3), 1]])


def mrc(path, order):
    with mrcfile.new(path, MASK.astype(np.int8), compression="gzip" if path.suffix == ".gz" else None) as file:
        file.header.mapc, file.header.mapr, file.header.maps = order
        file.voxel_size = 0.2, 0.25, 0.5
        file.header.origin = tuple(ORIGIN)


def nifti_without_placement(path):
    image = nibabel.Nifti1Image(MASK.T, None)
    image.header.set_zooms((0.2, 0.25, 0.5))
    image.to_filename(path)


OME = {"axes": "ZYX", "PhysicalSizeX": 0.2, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 500, "PhysicalSizeZUnit": "nm"}
SPACE = {"space": "left-posterior-superior", "space directions": MIRRORED.T, "space origin": ORIGIN}
FILES = {
    "imagej.tif": (
        lambda path: tifffile.imwrite(path, MASK, **IMAGEJ, metadata={"axes": "ZYX", "spacing": 0.5, "unit": "um"}),
        PLAIN,
        0,
    ),
    "a.ome.tif": (lambda path: tifffile.imwrite(path, MASK, compression="lzw", metadata=OME), PLAIN, 0),
    "a.nii.gz": (lambda path: nibabel.Nifti1Image(MASK.T, affine(MIRRORED)).to_filename(path), MIRRORED, ORIGIN),
    "two.nii": (lambda path: nibabel.Nifti2Image(MASK.T, affine(PLAIN)).to_filename(path), PLAIN, ORIGIN),
    "pair.hdr": (lambda path: nibabel.Nifti1Pair(MASK.T, affine(PLAIN)).to_filename(path), PLAIN, ORIGIN),
    "zooms.nii": (nifti_without_placement, PLAIN, 0),
    "a.mgz": (lambda path: nibabel.MGHImage(MASK.T, affine(MIRRORED)).to_filename(path), MIRRORED, ORIGIN),
    "a.nrrd": (lambda path: nrrd.write(str(path), MASK.T, dict(SPACE)), MIRRORED, ORIGIN),
    "detached.nhdr": (lambda path: nrrd.write(str(path), MASK.T, {"spacings": [0.2, 0.25, 0.5]}), PLAIN, 0),
    "a.mrc": (lambda path: mrc(path, (1, 2, 3)), PLAIN, ORIGIN),
    "turned.map.gz": (lambda path: mrc(path, (2, 3, 1)), PLAIN[:, [1, 2, 0]], ORIGIN),
}


def assert_placed(surface, linear, origin):
    indices = (surface.points - origin) @ np.linalg.inv(linear).T
    assert abs(np.linalg.norm((indices[:, ::-1] - CENTRE) / RADII, axis=1) - 1).max() < 0.05
    assert (((surface.points - surface.points.mean(axis=0)) * surface.normals).sum(axis=1) > 0).all()


@pytest.mark.parametrize("name", FILES)
def test_a_files_voxel_size_and_placement_count(tmp_path, name):
    write, linear, origin = FILES[name]
    write(path := tmp_path / name)
    surface = rl.Surface.read(path, n=200)
    assert_placed(surface, linear, origin)
    assert surface.sample(path).mean() == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("name", [name for name in FILES if not name.endswith("hdr")])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    FILES[name][0](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(rl.InputError, match="cannot read.*cut short"):
        rl.Surface.read(path, n=200)


def test_a_given_voxel_replaces_the_files_under_any_name(tmp_path):
    FILES["a.nii.gz"][0](tmp_path / "a.nii.gz")
    (tmp_path / "a.nii.gz").rename(tmp_path / "scan.DAT")
    assert_placed(rl.Surface.read(tmp_path / "scan.DAT", voxel=(5, 2.5, 2), scale=0.1, n=200), PLAIN, 0)


def test_channels_and_unnamed_axes_are_never_guessed(tmp_path):
    def read(image, marked, **options):
        told = {"imagej": True, "metadata": {"axes": marked, "spacing": 1, "unit": "um"}}
        tifffile.imwrite(tmp_path / "a.tif", image, **(told if marked else {}))
        return rl.Surface.read(tmp_path / "a.tif", n=200, **options)

    pair = np.stack([0 * MASK, MASK], axis=1)
    for image, axes, message in [
        (MASK, "CYX", "18 channels.*axes=.*ZYX"),
        (MASK, "TYX", "18 time points.*axes="),
        (pair, "ZCYX", "2 channels.*0 to 1.*channel="),
        (pair, None, "TZYX, ZCYX"),
        (MASK[9], "YX", "flat picture"),
    ]:
        with pytest.raises(rl.InputError, match=message):
            read(image, axes)
    for image, axes, options in [(MASK, "CYX", {"axes": "zyx"}), (pair, "ZCYX", {"channel": 1})]:
        assert_placed(read(image, axes, **options), np.eye(3), 0)


def test_an_image_that_is_too_large_is_refused_from_its_header(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((3000, 3000, 3000))
    files = {
        "a.nii.gz": gzip.compress(header.binaryblock + bytes(100)),
        "a.nrrd": b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 3000 3000 3000\nencoding: gzip\n\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(rl.InputError, match="3000 × 3000 × 3000 voxels.*limit"):
            rl.Surface.read(tmp_path / name)


def test_a_stack_in_time_is_a_movie(tmp_path):
    frames = np.stack([np.roll(MASK, shift, axis=2) for shift in (-2, 0, 2)])
    tifffile.imwrite(
        path := tmp_path / "a.tif", frames, **IMAGEJ, metadata={"axes": "TZYX", "spacing": 0.5, "finterval": 4}
    )
    with pytest.raises(rl.InputError, match="movie of 3"):
        rl.Surface.read(path)
    with pytest.raises(rl.InputError, match="no option voxle"):
        rl.Movie.read(path, voxle=2)
    movie = rl.Movie.read(path, n=300)
    assert movie.times == [0, 4, 8] and not movie.tracked
    assert_placed(movie.at(6), PLAIN, [0.2, 0, 0])


@pytest.mark.parametrize(
    "words",
    [
        "run heat --surface a.tif --voxel 2 1 1 --label 3 4 --output out",
        "run --output out --label 3,4 --voxel 2,1,1 heat a.tif",
        "eigs --label 3 4 --voxel 2 1 1 a.tif",
    ],
)
def test_flags_take_numbers_in_any_order(words):
    arguments = parse(words.split())
    assert (arguments.frames, arguments.voxel, arguments.label) == (["a.tif"], [2, 1, 1], [3, 4])
