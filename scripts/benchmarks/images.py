"""Surfaces from images: their accuracy on spheroids, the cost of large stacks, and the public images."""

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
    table("Large stacks", [call(__file__, "large", is_grey) for is_grey in (False, True)])
    if folder := os.environ.get("RBFLOI_TEST_DATA"):
        picture(Path(folder))


if __name__ == "__main__":
    serve(globals())
