"""Surfaces from masks, labels and grey values, against the shapes that were imaged."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage.measure import marching_cubes
from support import enclosed, rbfloi, script, spheroid, voxel_places

import rbfloi_par as rl
from rbfloi_par.imaging.contour import contour
from rbfloi_par.imaging.segmentation import segment
from rbfloi_par.surface.resampling.lattices import find_voxels


def spheroid_mask(a, c, voxel=(1, 1, 1), shift=(0, 0, 0)):
    x, y, z, centre = voxel_places((a, a, c), voxel)
    return ((x + shift[0]) ** 2 + (y + shift[1]) ** 2) / a**2 + (z + shift[2]) ** 2 / c**2 < 1, centre


def photographed(a, c, voxel, blur=1.0, noise=0.1):
    """With voxels that are partly filled, as a microscope sees them."""
    corners = (np.mgrid[:3, :3, :3].reshape(3, -1).T - 1) / 3 * voxel[::-1]
    filled = np.mean([spheroid_mask(a, c, voxel, corner)[0] for corner in corners], axis=0)
    grey = ndimage.gaussian_filter(filled, blur) + np.random.default_rng(0).normal(0, noise, filled.shape)
    return (1000 + 2000 * grey).astype(np.uint16)


def errors(surface, a, c, centre):
    """Of the area, the eigenvalues, and the mean curvature in its root mean square."""
    ops, (area, values) = rl.Operators(surface), spheroid(a, c)
    squares = np.array([a, a, c]) ** 2
    slopes = (surface.points - centre) / squares
    lengths = np.linalg.norm(slopes, axis=1)
    mean = ((1 / squares).sum() - (slopes**2 / squares).sum(axis=1) / lengths**2) / lengths / 2
    curvature = ops.norm(ops.curvatures.mean(axis=1) / mean - 1) / area**0.5
    return abs(ops.integrate(1) / area - 1), abs(rl.eigenpairs(ops, 9)[0][1:] / values[1:] - 1).max(), curvature


SPHEROIDS = [
    (6, 6, (1, 1, 1)),
    (6, 9, (1, 1, 1)),
    (9, 6, (1, 1, 1)),
    (6, 12, (1, 1, 1)),
    (12, 6, (1, 1, 1)),
    (2.4, 2.4, (0.4, 0.1, 0.1)),
    (20, 18, (3, 1, 1)),
    (12, 12, (3, 1, 1)),
    (16, 16, (4, 1, 1)),
]


@pytest.mark.parametrize(("a", "c", "voxel"), SPHEROIDS)
@pytest.mark.parametrize("is_grey", [False, True])
def test_a_spheroid_has_its_area_eigenvalues_and_curvature(a, c, voxel, is_grey):
    mask, centre = spheroid_mask(a, c, voxel)
    surface = rl.Surface.from_image(photographed(a, c, voxel) if is_grey else mask, voxel, n=1000)
    assert (np.array(errors(surface, a, c, centre)) < [0.02, 0.02 if is_grey else 0.03, 0.1]).all()
    assert enclosed(surface) == pytest.approx(mask.sum() * np.prod(voxel), rel=0.03)


@pytest.mark.parametrize("shift", [(0.45, -0.19, -0.31), (0.33, -0.09, 0.2), (0, 0, 1.3)])
def test_a_ball_of_six_slices_is_round_wherever_they_cut_it(shift):
    mask, centre = spheroid_mask(12, 12, (4, 1, 1), shift)
    surface = rl.Surface.from_image(mask, (4, 1, 1))
    assert (np.array(errors(surface, 12, 12, centre - shift)) < [0.02, 0.03, 0.1]).all()


def test_a_flat_cell_keeps_its_rim_under_blur_and_noise(capsys):
    surface = rl.Surface.from_image(photographed(18, 6, (1, 1, 1)), 1)
    assert (np.array(errors(surface, 18, 6, spheroid_mask(18, 6)[1])) < [0.02, 0.02, 0.1]).all()
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize("is_grey", [False, True])
def test_a_torus_has_its_area_and_curvature(is_grey):
    x, y, z, centre = voxel_places((19, 19, 6))
    heights = np.hypot(np.hypot(x, y) - 13, z) - 6
    noise = np.random.default_rng(0).normal(0, 0.1, x.shape)
    image = ndimage.gaussian_filter((0.5 - heights).clip(0, 1), 1) + noise if is_grey else heights < 0
    surface = rl.Surface.from_image(image, 1)
    ops = rl.Operators(surface)
    radii = np.hypot(*(surface.points - centre)[:, :2].T)
    mean = (2 - 13 / radii) / 12
    assert ops.integrate(1) == pytest.approx(4 * np.pi**2 * 13 * 6, rel=0.02)
    assert ops.norm(ops.curvatures.mean(axis=1) - mean) < 0.1 * ops.norm(mean)


def test_an_object_of_few_slices_or_as_thin_as_the_blur_gets_a_warning(capsys):
    rl.Surface.from_image(spheroid_mask(8, 8, (4, 1, 1))[0], (4, 1, 1), n=400)
    assert "warning: the object spans only 4 voxels" in capsys.readouterr().err
    rl.Surface.from_image(photographed(6, 6, (1, 1, 1), blur=3, noise=0.02), 1, n=400)
    assert "warning: the object is hardly thicker than the image's blur" in capsys.readouterr().err


def test_blur_that_is_wider_in_depth_does_not_shrink_a_ball():
    surface = rl.Surface.from_image(photographed(10, 10, (1, 1, 1), blur=(3, 1, 1), noise=0.03), 1, n=1000)
    assert (np.array(errors(surface, 10, 10, spheroid_mask(10, 10)[1])) < [0.01, 0.02, 0.1]).all()


def test_clipped_noise_leaves_no_bumps_and_a_bright_nucleus_does_not_shrink_the_cell():
    x, y, z, centre = voxel_places((16, 16, 16))
    radii = np.sqrt(x * x + y * y + z * z)
    cell, nucleus = (ndimage.gaussian_filter((radius + 0.5 - radii).clip(0, 1), 1.5) for radius in (14, 7))
    noise = np.random.default_rng(0).normal(0, 0.05, x.shape)
    clipped = (255 * (1.3 * cell + noise)).clip(0, 255).astype(np.uint8)
    assert errors(rl.Surface.from_image(clipped, 1, n=1000), 14, 14, centre)[2] < 0.1
    assert max(errors(rl.Surface.from_image(cell + nucleus / 2 + noise, 1, n=1000), 14, 14, centre)[:2]) < 0.02


def test_smoothing_keeps_a_handle_and_a_thin_spine():
    x, y, z, centre = voxel_places((28, 16, 6))
    mask = ((np.hypot(x, y) - 11) ** 2 + z**2 < 20) | ((np.hypot(y, z) < 2) & (x > 11) & (x < 27))
    surface = rl.Surface.from_image(mask, 1)
    assert surface.size - len(surface.mesh.triangles) / 2 == 0
    assert 26.5 < (surface.points - centre)[:, 0].max() < 28
    assert np.linalg.det(surface.points[surface.mesh.triangles]).sum() / 6 == pytest.approx(mask.sum(), rel=0.02)


@pytest.mark.parametrize("roughness", [0.2, 0.6])
def test_a_ragged_mask_is_no_rough_surface(roughness):
    x, y, z, centre = voxel_places((12, 12, 12))
    mask = np.sqrt(x * x + y * y + z * z) + np.random.default_rng(0).normal(0, roughness, x.shape) < 12
    assert max(errors(rl.Surface.from_image(mask, 1, n=1000), 12, 12, centre)[:2]) < 0.03


def test_a_given_level_is_the_surface_and_a_dark_object_is_found():
    x, y, z, centre = voxel_places((10, 10, 10))
    radii = np.sqrt(x * x + y * y + z * z)
    for image, level, radius in ((-radii, -8.5, 8.5), (radii, 7, 7), (radii > 9, None, 9)):
        surface = rl.Surface.from_image(image, 1, level=level, n=400)
        assert abs(((surface.points - centre) * surface.normals).sum(axis=1) - radius).max() < 0.1


def test_an_object_at_the_edge_is_open_and_specks_go(capsys):
    mask, centre = spheroid_mask(10, 10)
    mask[1, 1, 1] = mask[2:4, -3:, 4] = True
    mask[16, 16, 16] = False
    surface = rl.Surface.from_image(mask[:22], 1, n=800)
    log = capsys.readouterr().err
    assert "dropped 2 specks" in log and "filled 1 small" in log and "open" in log
    assert surface.components.max() == 0 and abs(surface.points[surface.boundary, 2] - 21).max() < 0.3
    assert rl.Operators(surface).integrate(1) == pytest.approx(20 * np.pi * (31 - centre[2]), rel=0.02)


def test_labels_are_chosen_and_never_guessed(capsys):
    x, y, z, _ = voxel_places((17, 8, 8))
    labels = 7 * ((x + 9) ** 2 + y * y + z * z < 64) + 300 * ((x - 9) ** 2 + y * y + z * z < 36)
    for image in (labels, labels.astype(np.float32)):
        with pytest.raises(rl.InputError, match="labels 7, 300.*label="):
            rl.Surface.from_image(image, 1)
    assert enclosed(rl.Surface.from_image(labels, label=300, n=300)) == pytest.approx((labels == 300).sum(), rel=0.03)
    assert "1 was taken" in capsys.readouterr().err
    both = rl.Surface.from_image(labels, 1, label=[7, 300], spacing=1.5)
    assert both.components.max() == 1 and both.spacing == pytest.approx(1.5, rel=0.05)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((9, 9, 9), bool), {}, "empty"),
        (np.ones((9, 9, 9)), {"level": 0}, "every voxel"),
        (np.random.default_rng(0).normal(size=(30, 30, 30)), {}, "no object"),
        (np.random.default_rng(0).random((9, 9, 9)), {"level": 2}, "does not cross the level 2"),
        (np.ones((9, 9)), {}, r"image\[z, y, x\]"),
        (spheroid_mask(6, 6)[0], {"label": 4}, "label 4: the image has 1"),
        (spheroid_mask(6, 6)[0], {"label": 1, "level": 0}, "not both"),
        (spheroid_mask(6, 6)[0], {"voxel": (1, 0, 1)}, "positive"),
        (spheroid_mask(6, 6)[0], {"sheet": True}, "no sheet"),
        (spheroid_mask(6, 6)[0], {"label": [1, 4]}, "label 4: the image has 1"),
        (spheroid_mask(6, 6)[0], {"spacing": 1e-5}, r"spacing=1e-05 would give 4.\de\+12 nodes"),
        (spheroid_mask(6, 6)[0], {"n": 10**12}, r"would give 1e\+12 nodes"),
        (spheroid_mask(6, 6)[0], {"voxel": (5000, 1, 1)}, "out of all proportion"),
        (spheroid_mask(6, 6)[0], {"voxel": (0.1, 1, 1)}, "out of all proportion"),
        (spheroid_mask(1.5, 1.5)[0], {}, "only specks"),
        (-np.linalg.norm(voxel_places((6, 6, 6))[:3], axis=0), {"level": -19.5}, "only specks"),
        (photographed(6, 6, (1, 1, 1)), {"level": 1020}, "within the noise"),
    ],
)
def test_bad_images_are_refused_with_the_cause(image, options, message):
    with pytest.raises(rl.InputError, match=message):
        rl.Surface.from_image(image, **options)


@pytest.mark.parametrize("is_grey", [False, True])
def test_a_membrane_gives_its_middle(is_grey):
    voxel = (2, 1, 1) if is_grey else (1, 1, 1)
    x, y, z, centre = voxel_places((16, 16, 16), voxel)
    heights = np.sqrt(x * x + y * y + z * z) - 14
    image = (
        np.exp(-(heights**2) / 4) + np.random.default_rng(0).normal(0, 0.05, x.shape) if is_grey else abs(heights) < 1.5
    )
    surface = rl.Surface.from_image(image, voxel, sheet=True, n=1000)
    # The middle of a slanting run lies 0.05 within the sphere, and smoothing against the noise adds as much again.
    assert not surface.boundary.any() and max(errors(surface, 14, 14, centre)[:2]) < (0.025 if is_grey else 0.02)


def test_fine_voxels_are_joined_unless_that_loses_a_thin_part(capsys, monkeypatch):
    monkeypatch.setattr("rbfloi_par.surface.images.CROSSINGS", (3, 4000))
    mask, centre = spheroid_mask(40, 30)
    assert max(errors(rl.Surface.from_image(mask, 1, n=1000), 40, 30, centre)[:2]) < 0.01
    assert "blocks of 3 × 3 × 3" in (log := capsys.readouterr().err) and "warning" not in log
    wide = rl.Surface.from_image(spheroid_mask(70, 60)[0], 1, n=300)
    assert not wide.boundary.any() and "blocks of 5" in capsys.readouterr().err
    mask = np.pad(mask, [(0, 0), (0, 0), (0, 30)])
    mask[35:37, 45:47, 46:118] = True
    found = segment(mask, np.ones(3), None, None, False, [])
    assert contour(found, np.ones(3), 4000, []).points[:, 2].max() > 116


def faces_of_voxels(mask):
    corners = []
    for axis in range(3):
        first = np.argwhere(np.diff(mask, axis=axis)) + np.eye(3)[axis] / 2
        a, b = np.delete(np.eye(3), axis, axis=0) / 2
        corners.append(first[:, None] + [-a - b, a - b, a + b, -a - b, a + b, b - a])
    points, faces = np.unique(np.concatenate(corners).reshape(-1, 3), axis=0, return_inverse=True)
    return points, faces.reshape(-1, 3)


@pytest.mark.parametrize("draw", [lambda mask: marching_cubes(mask, 0.5)[:2], faces_of_voxels], ids=["cubes", "faces"])
def test_the_steps_of_a_mesh_are_refused_and_removed_however_it_lies(draw, capsys):
    points, faces = draw(spheroid_mask(14, 12, (2, 1, 1))[0])
    turn = Rotation.from_rotvec([0.3, -1.1, 0.7])
    turned = turn.apply(points * [2, 1, 1]).round(4)
    steps = rl.Surface(turned, triangles=faces)
    steps.data["height"] = steps.scatter(points[:, 0])
    with pytest.raises(rl.InputError, match="steps of voxels"):
        rl.Operators(steps, 2)
    even = steps.resample(1000)
    assert max(errors(even, 14, 12, 0)[:2]) < 0.02
    back = rl.Surface(*(turn.inv().apply(np.array(part))[:, ::-1] for part in (even.points, even.normals)))
    area, eigenvalues, curvature = errors(back, 14, 12, spheroid_mask(14, 12, (2, 1, 1))[1])
    assert max(area, eigenvalues) < 0.02 and curvature < 0.1 and "warning" not in capsys.readouterr().err
    # The old points are half a voxel off the surface, and interpolation may make that one and a half times as much.
    heights = turn.inv().apply(np.array(even.points))[:, 0] / 2
    assert abs(even.data["height"] - heights).max() < 0.85
    assert abs(even.gather(heights, input_rows=True) - points[:, 0]).max() < 0.65
    assert abs(even.gather(even.data["height"], input_rows=True) - points[:, 0]).max() < 1.5


@pytest.mark.parametrize(("blur", "has_faces"), [(0, False), (0.5, True)])
def test_so_are_the_terraces_of_bare_vertices_and_of_a_stack_that_was_smoothed_a_little(blur, has_faces):
    mask, centre = spheroid_mask(14, 12, (3, 1, 1))
    points, faces, *_ = marching_cubes(ndimage.gaussian_filter(1.0 * mask, blur), 0.5, spacing=(3, 1, 1))
    even = rl.Surface(points[:, ::-1], triangles=faces if has_faces else None, clean=True).resample(1000)
    assert (np.array(errors(even, 14, 12, centre)) < [0.01, 0.02, 0.1]).all()


def test_faces_that_are_wound_at_random_get_outward_normals_on_any_number_of_ranks(tmp_path):
    mask, centre = spheroid_mask(14, 12, (2, 1, 1), (0.3, 0.2, 0.7))
    points, faces = faces_of_voxels(mask)
    faces = np.random.default_rng(0).permuted(faces, axis=1)
    np.savez(tmp_path / "steps.npz", points=(points * [2, 1, 1])[:, ::-1] - centre, triangles=faces)
    source = f"""
        steps = rl.Surface.read("{tmp_path}/steps.npz")
        print("inward", ((steps.points * steps.normals).sum(axis=1) < 0).sum())
    """
    assert script(3, source).count("inward 0\n") == 3


def test_a_box_and_a_smooth_images_mesh_are_no_steps():
    x, y, z, _ = voxel_places((8, 8, 8))
    corners, faces = faces_of_voxels(np.pad(np.ones((10, 10, 10), bool), 1))
    assert not find_voxels(rl.Surface((corners[faces].min(axis=1) + corners[faces].max(axis=1)) / 2, clean=True).mesh)
    for points, faces in (
        faces_of_voxels(np.pad(np.ones((10, 10, 10), bool), 1)),
        marching_cubes(x * x + y * y + z * z, 64)[:2],
    ):
        assert not find_voxels(rl.Surface(points, triangles=faces).mesh)


def test_a_small_dim_object_is_found_among_noise_and_hot_pixels():
    mask, centre = spheroid_mask(8, 8)
    image = np.random.default_rng(0).normal(100, 10, (90, 100, 100))
    image[:28, :28, :28] += 60 * ndimage.gaussian_filter(1.0 * mask, 1)
    image[50, 50, 50] = image[70, 90, 20] = 4000
    assert max(errors(rl.Surface.from_image(image, 1, n=600), 8, 8, centre)[:2]) < 0.02


def test_an_image_is_sampled_where_the_nodes_are():
    voxel = (0.5, 0.2, 0.1)
    z, y, x = np.mgrid[:8, :30, :50] * np.reshape(voxel, (3, 1, 1, 1))
    surface = rl.Surface(rl.shapes.sphere(300).points + [2, 3, 3])
    found, is_inside = surface.sample(x + 2 * y - 3 * z, voxel), surface.points[:, 2] < 3.5
    assert np.allclose(found[is_inside], surface.points[is_inside] @ [1, 2, -3])
    assert np.array_equal(np.isnan(found), surface.points[:, 2] > 3.75)
    assert set(surface.sample(np.where(x > 2, 9, 4), voxel, nearest=True)[is_inside]) == {4, 9}
    with pytest.raises(rl.InputError, match="units"):
        surface.sample(x, 1e-3)


def test_the_same_nodes_and_errors_on_any_number_of_ranks():
    source = """
        image = (((np.mgrid[:20, :22, :24].T - 10) ** 2) @ [1, 1, 0.7]).T < 60
        shell = abs(np.linalg.norm(np.mgrid[:30, :30, :30] - 14.6, axis=0) - 11) < 1.2
        for part, sheet in ((image, False), (image[:14], False), (shell, True)):
            one = rl.Surface.from_image(part, (2, 1, 1), sheet=sheet, n=400, comm=MPI.COMM_SELF)
            many = rl.Surface.from_image(part if comm.rank == 0 else None, (2, 1, 1), sheet=sheet, n=400)
            assert np.allclose(one.gather(one.points), comm.bcast(many.gather(many.points)), rtol=0, atol=1e-7)
        stain = np.exp(-((np.linalg.norm(np.mgrid[:30, :30, :30] - 14.6, axis=0) - 10) ** 2) / 2)
        assert rl.Surface.from_image(stain if comm.rank == 0 else None, 1, n=200).components.max() == 0
        assert np.allclose(many.sample(np.mgrid[:30, :30, :30][0], (2, 1, 1)), many.points[:, 2] / 2)
        for part, spacing, cause in ((0 * image, None, "empty"), (image, 1e-6, "spacing=1e-06")):
            try:
                rl.Surface.from_image(part, 1, spacing=spacing)
            except rl.InputError as error:
                print("refused", cause in str(error))
    """
    assert script(3, source).count("refused True") == 6


def test_public_images_run(data, tmp_path):
    hippocampus = rl.Surface.read(data / "hcp_hippo-lh_thr25.nii.gz")
    assert enclosed(hippocampus) == pytest.approx(7616, rel=0.03)
    assert np.allclose(hippocampus.points.mean(axis=0), [-24.7, -23.0, -13.8], atol=2)
    vesicle = rl.Surface.read(data / "vesicle_labels.mrc", sheet=True, n=1500)
    assert vesicle.components.max() == 0 and np.nanmean(vesicle.sample(data / "vesicle_labels.mrc")) > 0.8
    stack, voxel = data / "droplet_4d.tif", (3.998, 1.98, 1.98)
    assert enclosed(rl.Surface.read(stack, voxel=voxel, frame=20, n=500)) == pytest.approx(17_000, rel=0.1)
    start = tmp_path / "start.tif"
    tifffile.imwrite(start, tifffile.imread(stack)[:3], imagej=True, metadata={"axes": "TZYX"})
    words = ["--surface", start, "--nodes", 300, "--t-end", 2, "--output", tmp_path, "--voxel", *voxel]
    assert "wrote" in rbfloi(2, "run", *words, "heat") and rl.load(tmp_path).t == 2
