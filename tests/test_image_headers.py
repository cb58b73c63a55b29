"""What the writers of images put in their headers: sizes, calibrations, series, layers, times and stages."""

import gzip
import struct

import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile

import rbfloi_par as rl
from rbfloi_par.formats.images import ImageHints, read_series

STACK = np.arange(5 * 6 * 7, dtype=np.uint8).reshape(5, 6, 7)
CUBES = {f"PhysicalSize{axis}": 1 for axis in "XYZ"}
OME = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">{}</OME>'


def read(path, **hints):
    return read_series(path, ImageHints(**hints))


def voxel(series):
    return np.fliplr(series.steps).diagonal()


def imagej(path, values=STACK, version="1.54f", axis="slices", **told):
    """As ImageJ itself writes it, with pixels of a quarter of the unit."""
    lines = {"ImageJ": version, "images": len(values), axis: len(values)} | told
    text = "".join(f"{key}={value}\n" for key, value in lines.items())
    tifffile.imwrite(path, values, description=text, metadata=None, resolution=(4, 4), resolutionunit=1)


def nifti(path, zooms, unit):
    image = nibabel.Nifti1Image(STACK.T, None)
    image.header.set_xyzt_units(unit)
    data = bytearray(image.to_bytes())
    data[80:92] = struct.pack("=3f", *zooms)
    path.write_bytes(data)


def mgh_without_geometry(path):
    data = bytearray(nibabel.MGHImage(STACK.T, np.eye(4)).to_bytes())
    data[28:30] = bytes(2)
    path.write_bytes(data)


def ome(path, values=STACK, **told):
    tifffile.imwrite(path, values, ome=True, metadata={"axes": "TZYX"[-values.ndim :]} | told)


def heights(values):
    return {"PhysicalSizeX": 1, "PhysicalSizeY": 1, "Plane": {"PositionZ": values, "PositionZUnit": ["nm"] * 5}}


UNSIZED = {
    "printed.tif": lambda path: tifffile.imwrite(path, STACK, resolution=(72, 72), metadata=None),
    "camera.tif": lambda path: tifffile.imwrite(path, STACK, resolution=(5000, 5000), resolutionunit=3),
    "camera_through_imagej.tif": lambda path: imagej(path, unit="cm"),
    "pixels.tif": lambda path: imagej(path, unit="pixel"),
    "by_tifffile.tif": lambda path: imagej(path, version="1.11a", unit="um"),
    "odd_units.tif": lambda path: imagej(path, unit="um", zunit="steps", spacing=2),
    "flat.ome.tif": lambda path: ome(path, PhysicalSizeX=1, PhysicalSizeY=1),
    "uneven.ome.tif": lambda path: ome(path, **heights([0, 100, 200, 500, 600])),
    "empty.nii": lambda path: nifti(path, (1, 1, 1), "unknown"),
    "flat.nii": lambda path: nifti(path, (2, 2, 0), "mm"),
    "a.mgh": mgh_without_geometry,
    "a.nrrd": lambda path: nrrd.write(str(path), STACK.T, {"spacings": [1, 1, np.nan]}),
    "a.mrc": lambda path: mrcfile.new(path, STACK.astype("i2")).close(),
}


@pytest.mark.parametrize("name", UNSIZED)
def test_a_file_without_a_voxel_size_is_refused_until_one_is_given(tmp_path, name):
    UNSIZED[name](path := tmp_path / name)
    with pytest.raises(rl.InputError, match=r"voxel size.*voxel=\(dz, dy, dx\)"):
        rl.Surface.read(path)
    series = read(path, voxel=np.array([3.0, 2, 1]))
    assert np.array_equal(series.values[0], STACK) and voxel(series).tolist() == [3, 2, 1]


def text_nrrd(fields):
    head = f"NRRD0005\ntype: uchar\ndimension: 3\nsizes: 7 6 5\nencoding: raw\n{fields}\n\n"
    return lambda path: path.write_bytes(head.encode() + STACK.tobytes())


ENDS = "axis mins: 1 1 10\naxis maxs: 43 31 30"
SPACE = "space: RAS\nspace directions: (2,0,0) (0,2,0) (0,0,500)\nspace origin: (1,1,1000)"
SIZED = {
    "ImageJ omits a depth of 1": (lambda path: imagej(path, unit="\\u00B5m"), (1, 0.25, 0.25), 0, "µm"),
    "units by axis": (lambda path: imagej(path, unit="micron", zunit="nm", spacing=-500), (0.5, 0.25, 0.25), 0, "µm"),
    "depth from planes": (lambda path: ome(path, **heights([800, 600, 400, 200, 0])), (0.2, 1, 1), 0, "µm"),
    "no sform or qform": (lambda path: nifti(path, (1, 1, 1), "micron"), (1, 1, 1), 0, "µm"),
    "nodes": (text_nrrd(f"{ENDS}\ncenters: node node node"), (5, 6, 7), (1, 1, 10), ""),
    "cells": (text_nrrd(ENDS), (4, 5, 6), (4, 3.5, 12), ""),
    "space units": (text_nrrd(f'{SPACE}\nspace units: "µm" "microns" "nm"'), (0.5, 2, 2), 1, "µm"),
}


@pytest.mark.parametrize("name", SIZED)
def test_voxel_size_origin_and_unit(tmp_path, name):
    write, sides, origin, unit = SIZED[name]
    write(path := tmp_path / "image")
    series = read(path)
    assert np.allclose(voxel(series), sides) and np.allclose(series.origin, origin)
    assert series.placements[0].unit == unit and np.array_equal(series.values[0], STACK)


@pytest.mark.parametrize(
    ("told", "function"),
    [
        ({"cf": 0, "c0": -32768.0, "c1": 1.0}, lambda x: x - 32768),
        ({"cf": 0, "c0": -100, "c1": 2, "zeroclip": "true"}, lambda x: np.maximum(2 * x - 100, 0)),
        ({"cf": 1, "c0": 1, "c1": 0, "c2": "5.0E-4"}, lambda x: 1 + 5e-4 * x**2),
        ({"cf": 4, "c0": 2, "c1": 0.01}, lambda x: 2 * np.exp(x / 100)),
        ({"cf": 7, "c0": 3, "c1": 2, "c2": 50, "c3": 1}, lambda x: 1 + 5000 / (2500 + x**2)),
        ({"cf": 21}, lambda x: -np.log10(x / 255)),
    ],
)
def test_imagej_calibrates_grey_values(tmp_path, told, function):
    imagej(path := tmp_path / "a.tif", (1 + STACK).astype("u1" if told["cf"] == 21 else "u2"), unit="mm", **told)
    assert np.allclose(read(path).values[0], function(1.0 + STACK), rtol=1e-6)


def test_an_unknown_calibration_is_refused(tmp_path):
    imagej(path := tmp_path / "a.tif", unit="mm", cf=99, c0=1, c1=1)
    with pytest.raises(rl.InputError, match="calibration function 99"):
        read(path)


@pytest.mark.parametrize(
    ("imod", "extremes", "kind", "origin"),
    [(0, (0, 0), "u1", -8), (5, (-128, 127), "i1", 8), (None, (0, 209), "u1", 8), (None, (-128, 127), "i1", 8)],
)
def test_mrc_bytes_and_origins_follow_the_writer(tmp_path, imod, extremes, kind, origin):
    with mrcfile.new(path := tmp_path / "a.mrc", STACK.view("i1")) as file:
        file.voxel_size = 2
        file.header.origin, file.header.nversion = (8, 8, 8), 0
        file.header.dmin, file.header.dmax = extremes
    data = bytearray(path.read_bytes())
    data[152:160] = bytes(8) if imod is None else b"IMOD" + struct.pack("<i", imod)
    path.write_bytes(data)
    series = read(path)
    assert np.array_equal(series.values[0], STACK.view(kind)) and (series.origin == origin).all()


@pytest.mark.parametrize("stored", ["u1", "i2"])
def test_scaled_labels_are_whole_and_scaled_grey_values_are_not_rounded(tmp_path, stored):
    for values, error in ((np.array([0.0, 2, 17, 53])[STACK % 4], 0), (STACK / 7, 0.06)):
        nibabel.Nifti1Image(values.T, np.eye(4), dtype=stored).to_filename(tmp_path / "a.nii")
        assert abs(read(tmp_path / "a.nii").values[0] - values).max() <= error


def test_tiff_series_are_joined_or_chosen_but_never_dropped(tmp_path):
    def written(*parts):
        with tifffile.TiffWriter(tmp_path / "a.tif") as file:
            for part in parts:
                file.write(part)
        return tmp_path / "a.tif"

    size = {"voxel": np.ones(3)}
    assert np.array_equal(read(written(*STACK), **size).values, [STACK])
    assert np.array_equal(read(written(STACK[0, :2], STACK), **size).values, [STACK])
    assert np.array_equal(read(written(STACK, STACK + 1), axes="TZYX", **size).values, [STACK, STACK + 1])
    for other in (STACK + 1, STACK[:, :5]):
        with pytest.raises(rl.InputError, match="2 images.*series="):
            read(written(STACK, other), **size)
        assert np.array_equal(read(written(STACK, other), series=1, **size).values, [other])
    with pytest.raises(rl.InputError, match="series 0 to 1, not 2"):
        read(written(STACK, STACK), series=2, **size)


def test_each_ome_image_has_its_own_voxel_size(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        for number in (0, 1):
            file.write(STACK + number, metadata={"axes": "ZYX"} | CUBES | {"PhysicalSizeZ": 2 + number})
    (packed := tmp_path / "renamed.gz").write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(rl.InputError, match="one of 0, 1 with series="):
        read(path)
    for series in (read(path, series=1), read(packed, series=1)):
        assert np.array_equal(series.values[0], STACK + 1) and voxel(series)[0] == 3


def ome_set(folder, positions, master):
    """A file for each position and time. `master` holds the description, or else every file does."""
    images, files = "", {}
    for p, stacks in enumerate(positions):
        sizes = " ".join(f'Size{axis}="{n}"' for axis, n in zip("CTZYX", (1, *np.shape(stacks)), strict=True))
        images += f'<Image ID="Image:{p}"><Pixels DimensionOrder="XYZCT" Type="uint8" {sizes} TimeIncrement="30" '
        images += f'PhysicalSizeX="1" PhysicalSizeY="1" PhysicalSizeZ="{1 + p}">'
        for t, stack in enumerate(stacks):
            files[name := f"p{p}t{t}.ome.tif"] = stack
            images += f'<TiffData FirstT="{t}" PlaneCount="{len(stack)}">'
            images += f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        images += "</Pixels></Image>"
    for name, stack in files.items():
        body = images if master in (None, name) else f'<BinaryOnly MetadataFile="{master}" UUID="urn:uuid:{master}"/>'
        tifffile.imwrite(folder / name, stack, description=OME.format(name, body), metadata=None)
    if master and master not in files:
        (folder / master).write_text('<?xml version="1.0"?>\n' + OME.format(master, images))
    return [folder / name for name in files]


@pytest.mark.parametrize("master", [None, "p0t0.ome.tif", "set.companion.ome"])
def test_a_file_of_an_ome_set_gives_its_own_position(tmp_path, master):
    paths = ome_set(tmp_path, [[STACK, STACK + 1], [STACK + 2, STACK + 3]], master)
    paths[1].unlink()
    series = read(paths[3])
    assert np.array_equal(series.values, [STACK + 2, STACK + 3]) and voxel(series)[0] == 2 and series.times == [0, 30]
    assert series.frames_in == {paths[2]: [0], paths[3]: [1]}
    with pytest.raises(rl.InputError, match="p0t1.ome.tif, which is missing"):
        read(paths[0])
    if master:
        assert np.array_equal(read(tmp_path / master, series=1).values, series.values)
        (tmp_path / master).unlink()
        with pytest.raises(rl.InputError, match="companion file.*missing"):
            read(paths[3])


def test_a_lone_ome_file_may_be_renamed(tmp_path):
    (path,) = ome_set(tmp_path, [[STACK]], None)
    own = b' UUID="urn:uuid:p0t0.ome.tif"'
    for data in (path.read_bytes(), path.read_bytes().replace(own, b" " * len(own))):
        path.unlink(missing_ok=True)
        (tmp_path / "cell.tif").write_bytes(data)
        assert np.array_equal(read(tmp_path / "cell.tif").values, [STACK])


def test_named_files_of_an_ome_set_give_their_frames_once(tmp_path):
    distance = np.linalg.norm(np.mgrid[:18, :18, :18] - 8.4, axis=0)
    paths = ome_set(tmp_path, [[(distance < radius).astype("u1") for radius in (5, 6, 7)]], None)
    movie = rl.Movie.read([paths[2], paths[0]], n=200)
    assert movie.times == [0, 60]
    assert [np.ptp(frame.points) / 2 for frame in movie.surfaces] == pytest.approx([5, 7], abs=0.3)


def test_ome_planes_give_the_times_in_one_unit(tmp_path):
    planes = {"DeltaT": np.repeat([500, 30.5, 1.5], 5).tolist(), "DeltaTUnit": ["ms"] * 5 + ["s"] * 5 + ["min"] * 5}
    ome(path := tmp_path / "a.tif", np.stack([STACK] * 3), **CUBES, TimeIncrement=30, Plane=planes)
    assert read(path).times == pytest.approx([0, 30, 89.5])


def listed(path, layers, fields, is_last=False):
    """The list of frames or layers may be the first axis or the last."""
    order = [1, 2, 3, 0] if is_last else [0, 1, 2, 3]
    directions = np.r_[[[np.nan] * 3], np.eye(3)][order]
    header = {"space": "LPS", "space directions": directions, "kinds": np.array(["list", *["domain"] * 3])[order]}
    nrrd.write(str(path), np.stack([layer.T for layer in layers]).transpose(order), header | fields)
    return path


@pytest.mark.parametrize("axis", [0, 3])
def test_a_slicer_sequence_has_its_times(tmp_path, axis):
    fields = {f"axis {axis} index type": "numeric", f"axis {axis} index values": "0 0.4 1.1"}
    series = read(listed(tmp_path / "a.seq.nrrd", frames := [STACK, STACK + 1, STACK + 2], fields, axis == 3))
    assert series.times == [0, 0.4, 1.1] and np.array_equal(series.values, frames)


def test_nrrd_time_may_be_a_coordinate_of_the_space(tmp_path):
    fields = {"space": "right-anterior-superior-time", "space directions": np.diag([1, 2, 3, 0.5])}
    nrrd.write(str(path := tmp_path / "a.nrrd"), np.stack([STACK, STACK + 1]).T, fields)
    series = read(path)
    assert (series.times, voxel(series).tolist(), series.placements[0].space) == ([0, 0.5], [3, 2, 1], "RAS")


def test_a_label_finds_its_layer_among_overlapping_segments(tmp_path):
    layers = [np.digitize(STACK, [50, 150]).astype("u1"), np.where(STACK > 180, 1, 3 * (STACK > 100)).astype("u1")]
    segments = [("liver", 0, 1), ("spleen", 0, 2), ("tumour", 1, 3), ("vein", 1, 1)]
    fields = {
        f"Segment{n}_{key}": str(value)
        for n, segment in enumerate(segments)
        for key, value in zip(("Name", "Layer", "LabelValue"), segment, strict=True)
    }
    path = listed(tmp_path / "a.seg.nrrd", layers, fields)
    assert np.array_equal(read(path, labels=[2, 3]).values[0] > 0, STACK > 100)
    assert np.array_equal(read(path, labels=[1], channel=1).values[0], layers[1])
    for labels in ([], [1]):
        with pytest.raises(rl.InputError, match="layers.*vein is channel=1, label=1"):
            read(path, labels=labels)
