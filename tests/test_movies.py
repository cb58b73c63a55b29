"""What goes with the material: the drift and turn of a filmed body, arrival times, and the surface's data."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import fibonacci, script

import rbfloi_par as rl


def filmed(motion, times, axes=(1, 1, 1)):
    """Each frame has other points."""
    frames = [motion(t, Rotation.random(random_state=k).apply(fibonacci(500)) * axes) for k, t in enumerate(times)]
    return rl.Movie([rl.Surface(points) for points in frames], times, tracked=False)


def carried(movie, start):
    problem = rl.Equation(rl.Operators(movie.at(0)), lambda t, x, u: 0 * u, motion=movie)
    return rl.solve(problem, {"u": start}, movie.times[-1])


def test_a_ball_that_drifts_and_swells_takes_its_fields_along_and_does_not_turn():
    result = carried(filmed(lambda t, x: (1 + t / 4) * x + [3 * t, 0, t * t], [0, 0.5, 1]), lambda x: 2 + x[:, 0])
    x = (result.surface.points - [3, 0, 1]) / 1.25
    assert np.allclose(1.25**2 * result.fields["u"], 2 + x[:, 0], atol=2e-3)


def test_a_body_that_turns_far_between_frames_stays_rigid():
    def turn(t):
        return Rotation.from_rotvec(t * np.array([0.2, 0.3, 0.6]))

    axes = np.array([1.5, 1, 0.75])
    movie = filmed(lambda t, x: turn(t).apply(x) + t, [0, 1], axes)
    halfway = turn(-0.5).apply(movie.at(0.5).points - 0.5)
    assert abs(np.linalg.norm(halfway / axes, axis=1) - 1).max() < 2e-3
    result = carried(movie, lambda x: 2 + x[:, 0])
    assert np.allclose(result.fields["u"], 2 + turn(-1).apply(result.surface.points - 1)[:, 0], atol=0.01)


def swelling(t, x):
    return x / 2


def test_arrival_times_survive_a_resampling():
    problem = rl.Equation(rl.Operators(rl.shapes.sphere(500)), lambda t, x, u: 2 * u, motion=swelling)
    result = rl.solve(problem, {"u": lambda x: 2 + x[:, 1]}, 1.45, arrival={"u": 4.0})
    assert result.surface.size > 1000
    errors = abs(result.arrival["u"] - np.log(4 / (2 + result.surface.points[:, 1] / np.exp(0.725))))
    assert np.median(errors) < 1e-3 and errors.max() < 0.08  # the front then took that long over one spacing


@pytest.mark.parametrize("is_variable", [False, True])
def test_a_coefficient_from_the_surfaces_data_follows_the_nodes(is_variable):
    surface = rl.shapes.sphere(400)
    surface.data["decay"] = decay = 1 + surface.points[:, 2] / 2

    def rates(t, x, u):
        return -(decay if is_variable else surface.data["decay"]) * u

    result = rl.solve(rl.Equation(rl.Operators(surface), rates, motion=swelling), {"u": 1.0}, 1.0)
    exact = np.exp(-2 - result.surface.points[:, 2] / np.exp(0.5) / 2)
    assert result.surface.size > 700 and np.allclose(result.fields["u"], exact, rtol=2e-3)
    assert surface.data["decay"] is decay and len(decay) == 400


def test_on_several_ranks_and_across_a_restart(tmp_path):
    source = """
        import sys
        points = rl.shapes.sphere(400, comm=MPI.COMM_SELF).points * [1.4, 1, 0.8]
        movie = rl.Movie([rl.Surface(points + t / 2) for t in range(3)], range(3), tracked=False)
        surface = movie.at(0)
        surface.data["source"] = surface.points[:, 0] + 0.123
        problem = rl.Equation(rl.Operators(surface), lambda t, x, u: surface.data["source"], motion=movie)
        for t_end in (1.5, 2):
            result = rl.solve(problem, {"u": 0.0}, t_end, output=sys.argv[1], resume=True)
        assert np.allclose(result.fields["u"], 2 * (result.surface.points[:, 0] - 1 + 0.123), atol=0.02)
    """
    script(3, source, tmp_path)
