"""Pictures as HTML pages, in a real browser."""

import base64
import json
import re

import numpy as np
import pytest
from browser import Viewer, chromium
from support import rbfloi, script

import rbfloi_par as rl
from rbfloi_par.pictures import page

MARKUP = "</script><img src=x onerror=alert(1)> <b>&amp; %{x} $a$ /* INSERTED */"


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


def data_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text())[1])


def unpacked(array):
    return array["offset"] + array["scale"] * np.frombuffer(base64.b64decode(array["shares"]), "<f4").astype(float)


def mesh_of(entry):
    triangles = np.frombuffer(base64.b64decode(entry["triangles"]), "<u4").reshape(3, -1).T
    return entry["low"] + unpacked(entry["points"]).reshape(3, -1).T, triangles


def covered(pixels):
    return (pixels.min(axis=2) < 240).mean()


def test_a_run_turns_zooms_slides_and_gives_true_values(browser, sphere, tmp_path):
    problem = rl.Equation(sphere, lambda t, x, u, v: (rl.lap(u), rl.lap(v)))
    initial = {"u": lambda x: x[:, 2], "v": lambda x: np.cross([0, 0, 1], x)}
    rl.solve(problem, initial, 0.5, output=tmp_path, save_every=0.1)
    viewer = Viewer(browser, rl.plot_run(tmp_path, tmp_path / "run.html"))
    assert viewer.fields() == ["u", "v", "degree"] and viewer.text("title") == "t = 0.5" and not viewer.text("note")
    buttons = viewer.page.locator(".modebar-btn").evaluate_all("found => found.map(button => button.dataset.title)")
    assert "Zoom" in buttons and not re.search("(?i)share|cloud", " ".join(buttons))
    first = viewer.pixels()
    assert 0.3 < covered(first) < 0.6
    value, place = viewer.read()
    assert value == pytest.approx(np.exp(-1) * place[2], abs=2e-4) and np.linalg.norm(place) == pytest.approx(1, 1e-3)

    viewer.turn(150, -100)
    assert np.linalg.norm(viewer.read()[1] - place) > 0.5
    viewer.zoom(-100)
    size = covered(viewer.pixels())
    assert size < 0.9 * covered(first)
    place = viewer.read()[1]
    viewer.slide(1)
    value, kept = viewer.read()
    assert viewer.text("title") == "t = 0.1" and value == pytest.approx(np.exp(-0.2) * kept[2], abs=2e-4)
    assert np.linalg.norm(kept - place) < 0.3 and covered(viewer.pixels()) == pytest.approx(size, 0.05)

    viewer.pick(1)
    value, place = viewer.read()
    assert np.allclose(value, np.exp(-0.1) * np.cross([0, 0, 1], place), atol=1e-3)
    assert not viewer.faults


def test_names_stay_text_and_any_scale_is_drawn(browser, sphere, tmp_path):
    far = rl.Surface(1e-3 * sphere.surface.points + 4e5)
    height = 1e3 * (far.points[:, 2] - 4e5)
    values = np.where(height > 0.9, np.nan, 1e-60 * height)
    far.plot(values, tmp_path / "far.html", label=MARKUP, title=MARKUP, view=(40, 0))
    viewer = Viewer(browser, tmp_path / "far.html")
    assert viewer.fields() == [MARKUP] and viewer.text("title") == MARKUP
    value, place = viewer.read()
    assert viewer.text("value").startswith(MARKUP) and 1e60 * value == pytest.approx(1e3 * (place[2] - 4e5), abs=0.01)
    assert np.allclose(1e3 * (place - 4e5), [np.cos(0.7), 0, np.sin(0.7)], atol=0.2)
    pixels = viewer.pixels()
    assert 0.02 < ((np.ptp(pixels, axis=2) < 3) & (pixels[..., 0] < 200)).mean() < covered(pixels) / 3
    assert not viewer.faults and not viewer.page.locator("body img, body b").count()


def test_a_result_has_its_other_fields_and_a_slice(browser, sphere, tmp_path):
    inside = rl.Equation(rl.Interior(sphere.surface), lambda t, x, c: 0 * c)
    problem = rl.Equation(sphere, lambda t, x, m: -m, interior=inside)
    result = rl.solve(problem, {"m": 1.0, "c": lambda x: x @ [1, 2, 3]}, 1.0)
    result.plot("m", tmp_path / "both.html", through=[0, 0, 0.2])
    viewer = Viewer(browser, tmp_path / "both.html")
    assert viewer.fields() == ["m", "c"] and viewer.read()[0] == pytest.approx(np.exp(-1), 1e-4)
    viewer.pick(1)
    value, place = viewer.read(450, 250)
    assert place[2] == pytest.approx(0.2, abs=1e-3) and value == pytest.approx(place @ [1, 2, 3], abs=1e-3)
    assert not viewer.faults


def test_a_moving_surface_has_its_own_shape_in_each_frame(sphere, tmp_path):
    problem = rl.Equation(sphere, lambda t, x, u: rl.lap(u), motion=lambda t, x: x)
    rl.solve(problem, {"u": 1.0}, 0.2, output=tmp_path, save_every=0.1)
    rbfloi(2, "plot", tmp_path, "--output", tmp_path / "run.html")
    data = data_of(tmp_path / "run.html")
    for t, frame in zip((0, 0.1, 0.2), data["fields"][0]["frames"], strict=True):
        assert np.allclose(np.linalg.norm(mesh_of(data["meshes"][frame["mesh"]])[0], axis=1), np.exp(t), 1e-3)
        assert np.allclose(unpacked(frame["values"]), np.exp(-2 * t), 1e-3)


def test_a_large_surface_is_thinned_alike_on_any_ranks_and_keeps_its_two_faces_apart(tmp_path):
    source = """
        import sys
        from rbfloi_par.pictures import page
        page.MOST_NODES = 1500
        flat = rl.shapes.red_blood_cell(12000)
        flat.plot(flat.points[:, 2], sys.argv[1])
    """
    for ranks in (1, 3):
        assert re.search(r"thinned to 1,\d\d\d of 12,000 nodes", script(ranks, source, tmp_path / f"{ranks}.html"))
    data = data_of(tmp_path / "3.html")
    assert data == data_of(tmp_path / "1.html") and "of 12,000 nodes" in data["note"]
    points, triangles = mesh_of(data["meshes"][0])
    assert len(points) <= 1500 and np.allclose(
        unpacked(data["fields"][0]["frames"][0]["values"]), points[:, 2], atol=1e-6
    )
    ops = rl.Operators(rl.shapes.red_blood_cell(2000))
    volume = ops.integrate((ops.surface.points * ops.surface.normals).sum(axis=1)) / 3
    assert np.linalg.det(points[triangles]).sum() / 6 == pytest.approx(volume, 0.04)


def test_a_long_run_of_many_fields_stays_under_20_megabytes(sphere, tmp_path, capsys):
    names = [f"u{k}" for k in range(40)]
    problem = rl.ReactionDiffusion(sphere, dict.fromkeys(names, 0.1))
    rl.solve(problem, dict.fromkeys(names, sphere.surface.points[:, 2]), 1.5, 0.01, "rk4", tmp_path, save_every=0.01)
    path = rl.plot_run(tmp_path, tmp_path / "run.html", field="u7")
    data = data_of(path)
    assert 18e6 < path.stat().st_size < page.LARGEST == 20e6
    assert re.search(r"thinned to \d+ of 151 frames", data["note"]) and data["note"] in capsys.readouterr().err
    frames = data["fields"][0]["frames"]
    assert data["fields"][0]["name"] == "u7" and [frames[0]["title"], frames[-1]["title"]] == ["t = 0", "t = 1.5"]
