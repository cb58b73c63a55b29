"""The named models, with their defaults, on generated surfaces."""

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


def main():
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
