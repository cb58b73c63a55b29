"""Surfaces from images: their accuracy on spheroids and stains, the cost of large stacks, and public images."""

import os
import time
from pathlib import Path

import numpy as np
from harness import OUTPUT, call, serve, table

SPHEROIDS = [
    (6, 6, 1),
    (6, 12, 1),
    (9, 6, 1),
    (12, 6, 1),
    (18, 6, 1),
    (18, 12, 2),
    (12, 12, 3),
    (8, 8, 4),
    (12, 12, 4),
    (16, 16, 4),
    (32, 24, 4),
]


def accuracy():
    from test_images import errors, photographed, spheroid_mask

    import rbfloi_par as rl

    rows = []
    for a, c, depth in SPHEROIDS:
        voxel = depth, 1, 1
        mask, centre = spheroid_mask(a, c, voxel)
        row = {"semi-axes": f"{a}, {a}, {c}", "voxel depth": depth}
        for kind, image in (("mask", mask), ("grey", photographed(a, c, voxel))):
            found = errors(rl.Surface.from_image(image, voxel), a, c, centre)
            row |= {
                f"{kind}: {name} %": 100 * e
                for name, e in zip(("area", "eigenvalues", "curvature"), found, strict=True)
            }
        rows.append(row)
    return rows


def stains():
    """Balls that are not evenly bright. A membrane's true surface is its middle."""
    from test_stains import Cell

    import rbfloi_par as rl

    def row(name, cell, image=None, depth=0.0, **options):
        radius = cell.depth(0, 0, 0)
        try:
            cell.depths(image, **options)
            error = f"{100 * (rl.Operators(cell.surface).integrate(1) / (4 * np.pi * (radius - depth) ** 2) - 1):+.1f}"
        except rl.InputError:
            error = "refused"
        return {"image": name, "radius": radius, "error of the area %": error}

    even = Cell()
    return [
        row("a membrane", Cell(inside=0, rim=1), depth=0.5),
        row("a membrane, with noise of 15%", Cell(inside=0, rim=1, noise=0.15), depth=0.5),
        row("a membrane, in voxels twice as deep", Cell(inside=0, rim=1, voxel=(2, 1, 1)), depth=0.5),
        row(
            "a membrane, in voxels four times as deep",
            Cell(half=(32,) * 3, inside=0, rim=1, voxel=(4, 1, 1)),
            depth=0.5,
        ),
        row("a rim 3 thick, three times as bright", Cell(rim=2, thickness=3)),
        row("a rim 1 thick, three times as bright", Cell(half=(36,) * 3, rim=2)),
        row("the same", Cell(rim=2)),
        row("the same, with sheet=True", Cell(rim=2), depth=0.5, sheet=True),
        row("a rim 1 thick, brighter by a fifth", Cell(rim=0.2)),
        row("brightness that falls to a quarter", even, even.clean * np.exp(-even.z / 14) + even.noise),
        row("saturation at three quarters", even, (1.35 * even.clean + even.noise).clip(max=1)),
    ]


def large(is_grey):
    """A ball that nearly fills 512³ voxels."""
    import rbfloi_par as rl
    from rbfloi_par.parallel.phases import peak_memory

    image = np.empty((512, 512, 512), np.uint16 if is_grey else np.uint8)
    y, x = np.ogrid[:512, :512]
    random = np.random.default_rng(0)
    for k, plane in enumerate(image):
        depth = 230 - np.sqrt((x - 255.3) ** 2 + (y - 256.1) ** 2 + (k - 255.7) ** 2)
        plane[:] = 1500 + 500 * np.tanh(depth) + random.normal(0, 150, plane.shape) if is_grey else depth > 0
    start = time.perf_counter()
    surface = rl.Surface.from_image(image, 1)
    row = {"image": "grey" if is_grey else "mask", "s": time.perf_counter() - start, "nodes": surface.size}
    row["GB beyond the image"] = (peak_memory() - image.nbytes) / 1e9
    return row | {"error of the area": abs(rl.Operators(surface).integrate(1) / (4 * np.pi * 230**2) - 1)}


def picture(folder):
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    import rbfloi_par as rl

    surfaces = {
        "a hippocampus, from a mask": rl.Surface.read(folder / "hcp_hippo-lh_thr25.nii.gz"),
        "a droplet, from grey values": rl.Surface.read(folder / "droplet_4d.tif", voxel=(3.998, 1.98, 1.98), frame=20),
        "a vesicle, from its membrane": rl.Surface.read(folder / "vesicle_labels.mrc", sheet=True),
    }
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    for axes, (title, surface) in zip(figure.subplots(1, 3), surfaces.items(), strict=True):
        curvature = rl.Operators(surface).curvatures.mean(axis=1)
        shown = curvature.clip(*np.quantile(curvature, [0.02, 0.98]))
        surface.plot(shown, OUTPUT / "images.png", label="mean curvature", title=title)
        axes.imshow(imread(OUTPUT / "images.png"))
        axes.set_axis_off()
    figure.savefig(OUTPUT / "images.png", dpi=110)


def main():
    table("Spheroids", call(__file__, "accuracy"))
    table("Uneven brightness", call(__file__, "stains"))
    table("Large stacks", [call(__file__, "large", is_grey) for is_grey in (False, True)])
    if folder := os.environ.get("RBFLOI_TEST_DATA"):
        picture(Path(folder))


if __name__ == "__main__":
    serve(globals())
