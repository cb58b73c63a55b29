"""Images that are not evenly bright or not clean, and labels that are small, against the shapes that were imaged."""

import numpy as np
import pytest
from scipy import ndimage
from support import voxel_places

import rbfloi_par as rl
from rbfloi_par.surface.images import _is_partly_inside_out


def ball(radius, shift=0):
    """The depth below its surface."""
    return lambda x, y, z: radius - np.sqrt((x - shift) ** 2 + y * y + z * z)


def pair(gap):
    return lambda x, y, z: np.maximum(ball(8, -8 - gap / 2)(x, y, z), ball(8, 8 + gap / 2)(x, y, z))


def dumbbell(x, y, z):
    return np.maximum(ball(9, -5)(x, y, z), ball(9, 5)(x, y, z))


class Cell:
    """The image of a cell with this brightness `inside`, whose outer layer is brighter by `rim`."""

    def __init__(self, depth=None, half=(10, 10, 10), inside=1, rim=0, thickness=1, voxel=(1, 1, 1), **optics):
        self.depth, self.voxel = depth or ball(half[0]), voxel
        self.x, self.y, self.z, self.centre = voxel_places(half, voxel, 7)
        corners = (np.mgrid[: 2 * voxel[0], :2, :2].reshape(3, -1).T + 0.5 - voxel) / 2
        sharp = 0
        for dz, dy, dx in corners:
            depths = self.depth(self.x + dx, self.y + dy, self.z + dz)
            whole, core = ((0.5 + 2 * (depths - below)).clip(0, 1) for below in (0, thickness))
            sharp = sharp + (inside * whole + rim * (whole - core)) / len(corners)
        self.clean = ndimage.gaussian_filter(sharp, optics.get("blur", 1))
        self.noise = np.random.default_rng(0).normal(0, optics.get("noise", 0.02) * self.clean.max(), sharp.shape)
        self.image = self.clean + self.noise

    def depths(self, image=None, **options):
        """Those of the nodes that the image gives, below the true surface."""
        self.surface = rl.Surface.from_image(self.image if image is None else image, self.voxel, n=300, **options)
        return self.depth(*(self.surface.points - self.centre).T)


def assert_near(depths, depth=0, bias=0.07, scatter=0.12):
    assert abs(depths.mean() - depth) < bias and depths.std() < scatter


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"inside": 0.08},
        {"thickness": 3},
        {"noise": 0.15},
        {"blur": 2},
        {"voxel": (2, 1, 1)},
        {"depth": dumbbell, "half": (14, 9, 9)},
        {"depth": pair(6), "half": (19, 8, 8)},
    ],
)
def test_a_stained_membrane_gives_its_middle_unasked(options):
    cell = Cell(**{"inside": 0, "rim": 1} | options)
    assert_near(cell.depths(), options.get("thickness", 1) / 2)
    assert not cell.surface.boundary.any()


def test_so_does_one_in_deep_voxels_whose_poles_are_far_dimmer_than_its_equator():
    assert_near(Cell(half=(28, 28, 28), inside=0, rim=1, voxel=(4, 1, 1)).depths(), 0.5, bias=0.2, scatter=0.25)


def test_so_does_one_that_is_uneven_or_dark_or_cut():
    cell = Cell(inside=0, rim=1)
    for image in (cell.clean * (1 + 0.6 * np.sin(cell.x / 5)) + cell.noise, -cell.image, cell.image[:21]):
        assert_near(cell.depths(image), 0.5)


@pytest.mark.parametrize(("radius", "rim", "thickness"), [(10, 2, 3), (10, 0.5, 3), (10, 1, 4), (36, 2, 1)])
def test_a_rim_is_fitted_if_it_shows_its_thickness_or_that_hardly_matters(radius, rim, thickness):
    assert_near(Cell(half=(radius,) * 3, rim=rim, thickness=thickness).depths())


def test_the_rim_of_half_a_cell_is_not_taken_for_shading():
    cell = Cell(rim=2, thickness=3)
    assert_near(cell.depths(cell.image[:17]))  # an evenly bright half has a scatter of 0.11 too


@pytest.mark.parametrize(("rim", "thickness"), [(1.2, 0.5), (2, 1), (4, 1), (2, 2)])
def test_a_thin_rim_on_a_small_cell_is_refused_and_its_middle_is_fitted_on_request(rim, thickness):
    cell = Cell(rim=rim, thickness=thickness)
    with pytest.raises(rl.InputError, match="bright rim.*in doubt.*sheet=True"):
        cell.depths()
    assert_near(cell.depths(sheet=True), thickness / 2, bias=0.1)


def test_a_rim_that_is_too_faint_to_show_a_peak_is_recognised_by_its_skew():
    with pytest.raises(rl.InputError, match="bright rim"):
        Cell(half=(14, 14, 14), rim=1, thickness=0.5, blur=1.5, noise=0.01).depths()


@pytest.mark.parametrize(
    ("half", "options"),
    [
        (10, {"rim": 1, "voxel": (3, 1, 1), "noise": 0.05}),
        (10, {"rim": 2, "thickness": 0.5, "voxel": (2, 1, 1), "blur": 1.5, "noise": 0.01}),
        (10, {"rim": 0.5, "voxel": (3, 1, 1), "blur": 0.6}),
        (14, {"rim": 1, "thickness": 4, "voxel": (3, 1, 1), "blur": 2}),
    ],
)
def test_a_rim_that_deep_voxels_smear_is_refused_and_the_cell_without_it_is_right(half, options):
    with pytest.raises(rl.InputError, match="bright rim"):
        Cell(half=(half,) * 3, **options).depths()
    assert_near(Cell(half=(half,) * 3, **options | {"rim": 0}).depths(), bias=0.1, scatter=0.45)


def test_a_wall_gives_both_its_sides_and_a_thin_mask_must_say_which_it_is():
    cell = Cell(half=(13, 13, 13), inside=0, rim=1, thickness=5)
    depths = cell.depth(cell.x, cell.y, cell.z)
    thin = abs(depths - 1) < 1
    for image, label, thickness in ((cell.image, None, 5), (abs(depths - 2) < 2, None, 4), (thin, 1, 2)):
        found = cell.depths(image, label=label)
        assert_near(found[found < thickness / 2], 0, bias=0.1)
        assert_near(found[found > thickness / 2], thickness, bias=0.1)
    with pytest.raises(rl.InputError, match="2.0 voxels thick.*sheet=True.*label="):
        cell.depths(thin)


@pytest.mark.parametrize(("radius", "shift"), [(5, 0), (9, 0), (7, 3)])
@pytest.mark.parametrize("brightness", [0.35, 0.7, 1.5, 2, 3.3])
def test_a_nucleus_does_not_move_the_edge_of_its_cell(brightness, radius, shift):
    cell = Cell(half=(14, 14, 14))
    nucleus = Cell(ball(radius, shift), (14, 14, 14)).clean
    assert_near(cell.depths(cell.image + (brightness - 1) * nucleus))


def flat(x, y, z):
    return 6 - np.sqrt((np.hypot(x, y) - 16).clip(0) ** 2 + z * z)


@pytest.mark.parametrize(
    ("depth", "half", "nucleus", "options"),
    [
        (flat, (22, 22, 6), lambda x, y, z: 4 - np.sqrt((x * x + y * y) / 5 + z * z), {"blur": 1.3}),
        (ball(12), (12, 12, 12), ball(6, 5), {"voxel": (2, 1, 1)}),
        (dumbbell, (14, 9, 9), lambda x, y, z: ball(4, 6)(abs(x), y, z), {}),
        (pair(6), (19, 8, 8), lambda x, y, z: ball(3.5, 11)(abs(x), y, z), {}),
    ],
)
@pytest.mark.parametrize("fading", [0, 0.5])
def test_nor_do_nuclei_near_the_edge_or_in_other_shapes(depth, half, nucleus, options, fading):
    cell = Cell(depth, half, **options)
    light = (cell.clean + 1.5 * Cell(nucleus, half, **options).clean) * np.exp(-fading * cell.x / (2 * half[0]))
    assert_near(cell.depths(light + cell.noise), bias=0.1, scatter=0.2)


@pytest.mark.parametrize("radius", [6, 9])
def test_a_blur_with_long_tails_is_not_taken_for_a_rim(radius):
    cell = Cell(half=(radius,) * 3)
    assert_near(cell.depths(1 / (1 + np.exp(-2 * cell.depth(cell.x, cell.y, cell.z)))), bias=0.12)


def test_a_membrane_whose_fit_would_turn_a_lobe_inside_out_is_refused():
    points = rl.shapes.sphere(500).points
    mesh = rl.Surface(points).mesh
    assert not _is_partly_inside_out(mesh)
    assert _is_partly_inside_out(mesh.moved(points, points * np.where(points[:, :1] > 0.5, -1, 1), np.ones(1)))


def test_a_body_in_a_much_dimmer_one_is_the_object_and_the_log_tells_of_the_other(capsys, monkeypatch):
    monkeypatch.delenv("RBFLOI_QUIET", raising=False)
    nucleus = Cell(ball(7), (14, 14, 14), noise=0.005)
    assert_near(nucleus.depths(nucleus.image + 0.2 * Cell(half=(14, 14, 14)).clean))
    assert "a much dimmer body surrounds" in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(4))
def test_a_dim_patch_of_a_texture_is_no_pit(seed):
    cell = Cell(half=(14, 14, 14))
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=cell.image.shape), 2.2)
    assert_near(cell.depths(cell.clean * (1 + 0.2 * texture / texture.std()) + cell.noise), bias=0.15, scatter=0.3)


def test_what_the_grey_values_cannot_decide_is_refused():
    holed = Cell(inside=0, rim=1)
    plain = Cell()
    for image, cause in (
        (Cell(pair(0), (16, 8, 8), inside=0, rim=1).image, "touch or branch"),
        (holed.clean * (holed.x < 6) + holed.noise, "encloses nothing.*sheet=True"),
        (Cell(lambda x, y, z: 1 - np.hypot(np.hypot(y, z), (abs(x) - 8).clip(0))).image, "as thin as the image's blur"),
        (plain.clean * np.exp(-plain.z / 7) + 3 * plain.noise, "lost in the noise"),
        ((4 * Cell(blur=2).clean + plain.noise).clip(max=1), "saturates"),
    ):
        with pytest.raises(rl.InputError, match=cause):
            rl.Surface.from_image(image, 1, n=300)


def test_shading_and_saturation_do_not_move_the_edge():
    cell = Cell()
    for image in (
        cell.clean * np.exp(-cell.z / 14) + cell.noise,
        cell.image + cell.x / 30,
        (1.35 * cell.clean + cell.noise).clip(max=1),
    ):
        assert_near(cell.depths(image), scatter=0.06)
    deep = Cell(half=(14, 14, 14), voxel=(3, 1, 1))
    assert_near(deep.depths(deep.clean * np.exp(-deep.z / 28) + deep.noise), scatter=0.2)
    two = Cell(pair(6), (19, 8, 8))
    assert_near(two.depths(two.clean * np.where(two.x > 0, 0.55, 1) + two.noise), scatter=0.06)


def test_the_surface_does_not_depend_on_the_units_of_the_grey_values():
    cell = Cell(half=(7, 7, 7))
    plain = cell.depths().mean()
    for image in (1e200 * cell.image, 1e-200 * cell.image, 1e9 + cell.image):
        assert cell.depths(image).mean() == pytest.approx(plain, abs=2e-3)


@pytest.mark.parametrize(
    ("where", "value"),
    [
        (np.s_[2, 2, 2], 65535),
        (np.s_[::5, ::7, ::4], 1e30),
        (np.s_[::5, ::7, ::4], 0),
        (np.s_[1:5, 1:5, 1:4], 65535),
        (np.s_[:, 15, 16], 65535),
        (np.s_[:, 15, 16], 2900),
    ],
    ids=["one hot", "many hot", "many dead", "cluster", "hot in each slice", "dim in each slice"],
)
def test_hot_and_dead_pixels_leave_no_trace(where, value):
    cell = Cell()
    image = 3000 + 100 * cell.image
    image[where] = value
    assert abs(cell.depths(image)).max() < 0.1


def test_a_small_object_without_blur_is_no_cluster_of_hot_pixels():
    cell = Cell(ball(6), (14, 14, 14), noise=0.01)
    assert_near(cell.depths((cell.depth(cell.x, cell.y, cell.z) > 0) + cell.noise))


def test_a_label_that_was_asked_for_gets_enough_nodes_or_is_refused_by_name(capsys):
    x, y, z, centre = voxel_places((30, 24, 24))
    large = 1 * (ball(23, -6)(x, y, z) > 0)
    surface = rl.Surface.from_image(large + 2 * (ball(4.5, 26)(x, y, z) > 0), 1, label=[1, 2], n=500)
    is_small = surface.points[:, 0] > centre[0] + 19
    assert rl.Operators(surface).integrate(1.0 * is_small) == pytest.approx(81 * np.pi, rel=0.04)
    assert "of the label 2" in capsys.readouterr().err
    with pytest.raises(rl.InputError, match="label 2 lies in pieces of fewer than 30"):
        rl.Surface.from_image(large + 2 * (ball(1.5, 26)(x, y, z) > 0), 1, label=[1, 2])
    with pytest.raises(rl.InputError, match=r"of the label 2, would be lost among 500 nodes: give n=\d{5}"):
        thread = (abs(x - 26) < 0.5) & (abs(y) < 0.5) & (abs(z) < 20)
        rl.Surface.from_image(large + 2 * thread, 1, label=[1, 2], n=500)


def test_a_thin_plate_gets_the_nodes_that_it_needs():
    surface = rl.Surface.from_image(np.pad(np.ones((3, 30, 30), bool), 4), 1, n=200)
    assert np.ptp(surface.points, axis=0) == pytest.approx([30, 30, 3], abs=1.3)
