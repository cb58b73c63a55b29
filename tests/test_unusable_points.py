"""Points that cannot give a right answer are not used as they are."""

import numpy as np
import pytest
import trimesh
from scipy.ndimage import gaussian_filter
from scipy.spatial import ConvexHull
from skimage.measure import marching_cubes
from support import cube_lattice, fibonacci, rbfloi, script, unit

import rbfloi_par as rl


def noisy_sphere(spacings, where=1.0, n=2000):
    noise = spacings * (4 * np.pi / n) ** 0.5 * np.random.default_rng(0).normal(size=n)
    return fibonacci(n) * (1 + where * noise)[:, None]


@pytest.mark.parametrize("unit_length", [1e-7, 1e5])
@pytest.mark.parametrize("has_faces", [False, True])
@pytest.mark.parametrize(("spacings", "share"), [(0.12, 1), (0.2, 1), (1, 1), (0.15, 0.2), (1, 0.2), (0.5, 0.4)])
def test_noise_is_refused_just_where_it_costs_over_five_per_cent(spacings, share, has_faces, unit_length):
    points = unit_length * noisy_sphere(spacings, np.arange(2000) < share * 2000)
    surface = rl.Surface(points, triangles=ConvexHull(fibonacci(2000)).simplices if has_faces else None)
    error = rl.Operators(surface, 1, rough=True).integrate(1) / (4 * np.pi * unit_length**2) - 1
    if error < 0.05:
        assert rl.Operators(surface).degree == 4
    else:
        with pytest.raises(rl.InputError, match=r"noise.*resample\(\).*rough=True"):
            rl.Operators(surface)
    assert (error < 0.05) == (spacings < 0.2)


@pytest.mark.parametrize("cells", [4, 6, 10])
@pytest.mark.parametrize("jitter", [0, 0.01])
def test_creases_are_not_taken_for_noise(cells, jitter):
    points = cube_lattice(cells)
    points += jitter / cells * np.random.default_rng(0).normal(size=points.shape)
    assert rl.Operators(rl.Surface(points), 1).integrate(1) == pytest.approx(6, 0.01)


@pytest.mark.parametrize("blur", [0, 0.8])
def test_the_steps_of_voxels_are_refused_unless_blur_has_made_them_slight(blur):
    image = gaussian_filter(1.0 * (np.linalg.norm(np.mgrid[:28, :28, :28] - 13.4, axis=0) < 10), blur)
    surface = rl.Surface.from_mesh(marching_cubes(image, 0.5)[:2])
    if not blur:
        with pytest.raises(rl.InputError, match="steps of voxels.*resample"):
            rl.Operators(surface, 1)
        surface = surface.resample(600)
    assert rl.Operators(surface, 1).integrate(1) == pytest.approx(400 * np.pi, rel=0.02)


@pytest.mark.parametrize(("spacings", "share"), [(0.3, 1), (0.7, 1), (0.5, 0.25)])
def test_resampling_takes_the_noise_out_of_a_mesh(spacings, share):
    points = noisy_sphere(spacings, np.arange(2000) < share * 2000)
    ops = rl.Operators(rl.Surface(points, triangles=ConvexHull(fibonacci(2000)).simplices).resample())
    assert ops.integrate(1) == pytest.approx(4 * np.pi, 0.015)
    assert rl.eigenpairs(ops, 4)[0][1:] == pytest.approx(2, 0.025)


def test_a_thin_mesh_draws_no_warning_of_noise(capsys):
    ball = trimesh.creation.icosphere(3)
    rl.Operators(rl.Surface(ball.vertices * [1, 1, 0.05], triangles=ball.faces))
    assert "noise" not in capsys.readouterr().err


MASK = np.linalg.norm(np.mgrid[:22, :22, :22] - 10.3, axis=0) < 8


@pytest.mark.parametrize("subdivided", ["mesh", "mask"])
def test_the_steps_of_voxels_are_known_after_subdivision(subdivided):
    if subdivided == "mesh":
        points, faces = trimesh.remesh.subdivide(*marching_cubes(1.0 * MASK, 0.5)[:2])
    else:
        points, faces = marching_cubes(np.kron(MASK, np.ones((2, 2, 2))), 0.5, spacing=(0.5,) * 3)[:2]
    steps = rl.Surface(points, triangles=faces)
    with pytest.raises(rl.InputError, match="steps of voxels"):
        rl.Operators(steps)
    assert rl.Operators(steps.resample(1000), 1).integrate(1) == pytest.approx(256 * np.pi, 0.02)


@pytest.mark.parametrize("factors", [(2, 2, 2), (3, 1, 1), (10 / 3, 1.5, 1)])
def test_a_mask_whose_voxels_were_repeated_gives_the_surface_of_the_original(factors):
    index = [((np.arange(int(22 * factor)) + 0.5) / factor).astype(int) for factor in factors]
    surface = rl.Surface.from_image(MASK[np.ix_(*index)], 1 / np.array(factors), n=1000)
    centre = (10.8 - 0.5 / np.array(factors))[::-1]
    assert abs(np.linalg.norm(surface.points - centre, axis=1) - 8).max() < 0.25


def test_real_roughness_is_said_once_for_all_that_follows(tmp_path):
    ops = rl.Operators(rl.Surface(noisy_sphere(0.25, n=400)), rough=True)
    ops.save(tmp_path / "ops.h5")
    problem = rl.Equation(rl.Operators.load(tmp_path / "ops.h5", ops.surface), lambda t, x, u: rl.lap(u))
    assert rl.solve(problem, {"u": lambda x: x[:, 2]}, 0.1, estimate_error=True).errors["u"] < 0.1


def test_the_commands_refuse_noise_on_all_ranks_but_inspect_reports_it(tmp_path):
    np.save(tmp_path / "scan.npy", noisy_sphere(0.3, n=600))
    assert "--rough" in rbfloi(2, "eigs", "scan.npy", "-k", 2, status=2, cwd=tmp_path)
    assert "Noise limits the accuracy" in rbfloi(0, "inspect", "scan.npy", cwd=tmp_path)


def grid_faces(rows):
    a, b, c, d = (part.ravel() for part in (rows[:-1, :-1], rows[1:, :-1], rows[1:, 1:], rows[:-1, 1:]))
    return np.r_[np.c_[a, b, c], np.c_[a, c, d]]


def test_every_constructor_welds_a_seam(tmp_path):
    angle, z = np.mgrid[:41, :8].reshape(2, -1) * [[np.pi / 20], [1 / 7]]
    points, faces = np.c_[np.cos(angle), np.sin(angle), z], grid_faces(np.arange(328).reshape(41, 8))
    np.savez(tmp_path / "tube.npz", points=points, faces=faces)
    tubes = [make(points, triangles=faces) for make in (rl.Surface, rl.Surface.from_parts)]
    for tube in [*tubes, rl.Surface.from_mesh((points, faces)), rl.Surface.read(tmp_path / "tube.npz")]:
        assert tube.size == 320 and rl.eigenpairs(rl.Operators(tube), 2)[0][1] == pytest.approx(1, 1e-3)
    slit = rl.Surface(points, triangles=faces, weld=False)
    assert rl.eigenpairs(rl.Operators(slit), 2)[0][1] == pytest.approx(0.25, 1e-2)


def test_a_one_sided_mesh_is_refused():
    u, v = np.mgrid[:61, -2:3].reshape(2, -1) * [[np.pi / 30], [0.1]]
    points = np.c_[(1 + v * np.cos(u / 2)) * np.cos(u), (1 + v * np.cos(u / 2)) * np.sin(u), v * np.sin(u / 2)]
    with pytest.raises(rl.InputError, match="one-sided"):
        rl.Operators(rl.Surface(points, triangles=grid_faces(np.arange(305).reshape(61, 5))))


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("has_faces", [False, True])
def test_shading_normals_give_way_to_the_fit_and_exact_ones_stay(has_faces, side):
    axes = np.array([1, 0.7, 1.4])
    mesh = trimesh.Trimesh(fibonacci(3000) * axes, ConvexHull(fibonacci(3000)).simplices)
    mesh.fix_normals()
    exact, faces = side * unit(mesh.vertices / axes**2), mesh.faces if has_faces else None
    assert abs(side * mesh.vertex_normals - exact).max() > 5e-3
    for given, tolerance in ((side * mesh.vertex_normals, 1e-3), (exact, 1e-14)):
        surface = rl.Surface(mesh.vertices, given, triangles=faces)
        assert abs(surface.normals - exact[surface.ids]).max() < tolerance


def test_nodes_on_the_command_line_resamples_a_mesh(tmp_path):
    mesh = trimesh.creation.icosphere(3)
    mesh.export(tmp_path / "ball.ply")
    rbfloi(0, "run", "heat", "--surface", "ball.ply", "--nodes", 300, "--output", "out", cwd=tmp_path)
    saved = rl.load(tmp_path / "out")
    assert len(saved.points) == pytest.approx(300, abs=10) and len(saved.triangles) == 2 * len(saved.points) - 4


def test_too_few_nodes_for_a_cortex_are_refused_however_they_are_chosen(data):
    cortex = rl.Surface.read(data / "pial_left.gii.gz")
    with pytest.raises(rl.InputError, match="across its folds"):
        cortex.thin(2 * cortex.spacing)
    with pytest.raises(rl.InputError, match="2000 nodes do not hold the shape.*nodes would"):
        rl.Operators(cortex.resample(2000))


def test_more_nodes_that_change_the_shape_are_refused_and_those_that_round_it_are_not():
    random = np.random.default_rng(0)
    sparse = random.normal(size=(100, 3))
    ops = rl.Operators(rl.Surface(sparse / np.linalg.norm(sparse, axis=1)[:, None]).resample(2000))
    assert ops.integrate(1) == pytest.approx(4 * np.pi, rel=0.02)
    with_strays = np.r_[rl.shapes.sphere(1500).points, random.uniform(-2, 2, (75, 3))]
    with pytest.raises(rl.InputError, match="do not hold the shape.*strays"):
        rl.Operators(rl.Surface.from_parts(with_strays).resample(2000))


def test_a_spacing_that_no_memory_holds_is_refused_with_its_count_on_every_rank():
    source = """
        import pytest
        ball = rl.shapes.sphere(300)
        calls = {
            "1.2e.13": lambda: ball.resample(spacing=1e-6),
            "1e.12": lambda: ball.resample(10**12),
            "4.2e.12": lambda: rl.Interior(ball, spacing=1e-4),
        }
        for count, call in calls.items():
            with pytest.raises(rl.InputError, match=f"would give {count} nodes"):
                call()
    """
    script(2, source)
