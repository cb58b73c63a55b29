"""The named models, with their defaults, on generated surfaces; and the manual's other pictures."""

import os
from pathlib import Path

import numpy as np
from harness import OUTPUT, serve
from PIL import Image
from support import fibonacci

import rbfloi_par as rl


def bumpy(n, noise=0.0):
    """Bare points, as a scan would give them."""
    random, x = np.random.default_rng(1), fibonacci(n)
    points = x * (1 + 0.07 * np.sin(x @ random.normal(0, 3.5, (3, 8))).sum(axis=1))[:, None]
    return rl.Surface(points + random.normal(0, noise, points.shape))


def for_the_manual():
    cap = rl.Operators(rl.shapes.hemisphere(4000))
    east = cap.surface.points[:, 0] > 0
    conditions = {"u": [rl.Dirichlet(0, where=east), rl.Flux(1, where=~east)]}
    steady = rl.solve_steady(rl.Equation(cap, lambda t, x, u: rl.lap(u), boundary=conditions), {"u": 0})
    steady.plot("u", OUTPUT / "cap.png", title="", view=(35, -90))

    torus = rl.shapes.torus(2400)
    node = int(np.linalg.norm(torus.points - [0.3, -1.15, 0.3], axis=1).argmin())
    columns, weights = rl.Operators(torus).laplacian.getRow(node)
    row = np.full(torus.size, np.nan)
    row[columns] = np.log10(abs(weights) / abs(weights).max())
    torus.plot(row, OUTPUT / "stencil.png", label="log₁₀ of the weight's size, over the largest")

    if folder := os.environ.get("RBFLOI_TEST_DATA"):
        cow = rl.Surface.read(Path(folder) / "spot.obj")
        cow = rl.Surface(cow.points[:, [2, 0, 1]], triangles=cow.mesh.triangles)  # upright
        cow.plot(rl.Operators(cow).degrees, OUTPUT / "degrees.png", label="degree", view=(15, -125))


def main():
    for_the_manual()
    tangle = rl.shapes.implicit(lambda x: (x**4 - 5 * x**2).sum(axis=1) + 11.8, 9000, (-2.5, 2.5))
    scenes = [
        ("turing", "noisy points", bumpy(8000, 0.002)),
        ("stripes", "torus", rl.shapes.torus(6000)),
        ("gray_scott", "genus 5", tangle),
        ("fitzhugh_nagumo", "bumpy points", bumpy(8000)),
        ("allen_cahn", "open hemisphere", rl.shapes.hemisphere(6000)),
        ("cahn_hilliard", "red blood cell", rl.shapes.red_blood_cell(4000)),
    ]
    sheet = Image.new("RGB", (1320, 800), "white")
    for place, (name, where, surface) in enumerate(scenes):
        model = getattr(rl.models, name)(rl.Operators(surface))
        result = rl.solve(model.problem, model.initial, model.t_end, rtol=model.rtol)
        result.plot(next(iter(result.fields)), OUTPUT / f"{name}.png", title=f"{name}, {where}")
        picture = Image.open(OUTPUT / f"{name}.png")
        picture.thumbnail((440, 400))
        sheet.paste(picture, (440 * (place % 3), 400 * (place // 3) + (400 - picture.height) // 2))
    sheet.save(OUTPUT / "gallery.png")
    for name, surface in (("keller_segel", rl.shapes.red_blood_cell(5000)), ("wave", rl.shapes.torus(6000))):
        model = getattr(rl.models, name)(rl.Operators(surface))
        result = rl.solve(model.problem, model.initial, model.t_end, rtol=model.rtol)
        result.plot("u", OUTPUT / f"{name}.png")


if __name__ == "__main__":
    serve(globals())
