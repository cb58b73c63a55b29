"""Cell models: the cost of a step, memory, and a beat on an atrium against TorchCor and linear elements."""

import functools
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import OUTPUT, call, serve, table

DATA = Path(os.environ.get("RBFLOI_TEST_DATA", "."))
ALONG, ACROSS, STRENGTH, LEVEL = 1.2, 0.4, 50.0, -20.0
ACTIVATED, BEAT = 50.0, 400.0  # ms, by which the whole atrium is activated, and has recovered
MEMORY = [("courtemanche", kind) for kind in ("no fibres", "smooth fibres", "atrium")] + [("ToRORd", "no fibres")]
# The quickest settings that were found for an error of 1%: a spacing, and a degree and a tolerance or else a step,
# whether the mass is lumped, and the precision.
OURS = [(0.4, 4, 1e-5), (0.5, 1, 5e-5)]
TORCHCOR = [(0.45, 0.02, False, "float32")]


def read(name):
    import rbfloi_par as rl

    return rl.CellModel.read(next(DATA.glob(f"{name}*.cellml")))


def step(name, nodes=20_000):
    """µs a node: of the cell's rates, of its whole step, and of all that a run does in a step, with a wave on it."""
    import rbfloi_par as rl
    from rbfloi_par.timestepping.schemes.exponential import Exponential

    cell = read(name)
    ops = rl.Operators(rl.shapes.sphere(nodes, radius=(nodes / 800) ** 0.5))
    problem = rl.Monodomain(ops, cell, 0.1, rl.pace(ops.surface.points[:, 2] > 3))
    rl.solve(problem, cell.initial, 0.1)
    spent = []
    advance = Exponential._cells

    def timed_cells(*arguments):
        start = time.perf_counter()
        errors = advance(*arguments)
        spent.append(time.perf_counter() - start)
        return errors

    Exponential._cells = timed_cells
    start = time.perf_counter()
    steps = rl.solve(problem, cell.initial, 10).summary["steps"]
    whole = (time.perf_counter() - start) / steps
    row = {"cell": name, "states": len(cell.initial), "cell's step, µs": 1e6 * np.mean(spent) / nodes}
    return row | {"whole step, µs": 1e6 * whole / nodes}


def save_atrium(path, nodes):
    import rbfloi_par as rl
    from rbfloi_par.parallel.phases import peak_memory

    rl.shapes.sphere(1000).resample(500)
    idle = peak_memory()
    heart = rl.Surface.read(DATA / "atrium_fibres.pts", scale=1e-3).resample(nodes)
    np.savez(path, points=heart.points, triangles=heart.mesh.triangles, fibres=heart.data["fibres"])
    return {"on": "reading and resampling the atrium", "kB a node": (peak_memory() - idle) / nodes / 1000}


def memories(nodes=200_000):
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/atrium.npz"
        resampling = call(__file__, "save_atrium", path, nodes)
        return [*(call(__file__, "memory", *case, nodes, path) for case in MEMORY), resampling]


def memory(name, kind, nodes, atrium_path):
    """The peak above an idle process, with the operators, a checkpoint and a stimulus that is searched."""
    import rbfloi_par as rl
    from rbfloi_par.parallel.phases import peak_memory

    def run(surface, directions):
        diffusion = 0.1 if directions is None else rl.fibres(directions, 0.3, 0.1)
        problem = rl.Monodomain(rl.Operators(surface), cell, diffusion, lambda t, x: 50.0 * (x[:, 0] > 1) * (t < 0.3))
        with tempfile.TemporaryDirectory() as folder:
            rl.solve(problem, cell.initial, 0.5, output=folder, save_every=1, arrival={"v": 0})

    def on_sphere(size):
        surface = rl.shapes.sphere(size, radius=(size / 800) ** 0.5)
        run(surface, None if kind == "no fibres" else np.cross(surface.points, [0, 0, 1]))

    cell = read(name)
    on_sphere(1000)
    idle = peak_memory()
    if kind == "atrium":
        heart = rl.Surface.read(atrium_path)
        run(heart, heart.data["fibres"])
    else:
        on_sphere(nodes)
    row = {"cell": name, "states": len(cell.initial), "on": kind}
    return row | {"kB a node": (peak_memory() - idle) / nodes / 1000}


@functools.cache
def atrium(spacing):
    """With the paced site."""
    import rbfloi_par as rl

    scan = rl.Surface.read(DATA / "atrium_fibres.pts", scale=1e-3)
    centre = scan.points[np.argmax(scan.points @ [0.36, 0.48, 0.8])]
    heart = scan.resample(spacing=spacing)
    return heart, np.linalg.norm(heart.points - centre, axis=1) < 5


def ours(spacing, degree, rtol, t_end=ACTIVATED):
    import rbfloi_par as rl

    heart, site = atrium(spacing)
    cell = read("courtemanche")
    start = time.perf_counter()
    diffusion = rl.fibres(heart.data["fibres"], ALONG, ACROSS)
    problem = rl.Monodomain(rl.Operators(heart, degree), cell, diffusion, rl.pace(site, strength=STRENGTH))
    times = rl.solve(problem, cell.initial, t_end, rtol=rtol).beats.activation[0]
    return time.perf_counter() - start, heart.gather(times, input_rows=True)


def torchcor(spacing, dt, is_lumped, precision, t_end=ACTIVATED):
    heart, site = atrium(spacing)
    python = Path(os.environ["RBFLOI_PEERS"], "bin", "python")
    with tempfile.TemporaryDirectory() as folder:
        mesh = {"points": heart.points, "triangles": heart.mesh.triangles, "fibres": heart.data["fibres"]}
        np.savez(f"{folder}/input.npz", site=site, **mesh)
        problem = ALONG, ACROSS, STRENGTH, LEVEL, t_end, dt, is_lumped, precision
        worker = Path(__file__).with_name("torchcor_worker.py")
        seconds = call(worker, "beat", folder, *problem, python=python, PYTHONPATH="")
        return seconds, heart.gather(np.load(f"{folder}/times.npy").astype(float), input_rows=True)


@functools.cache
def reference():
    """Extrapolated from two spacings, for errors of second order. It is kept; delete the file to compute it again."""
    path = OUTPUT / "atrium_activation.npy"
    if not path.exists():
        coarse, fine = ours(0.283, 4, 1e-5)[1], ours(0.2, 4, 2.5e-6)[1]
        np.save(path, 2 * fine - coarse)
    return np.load(path)


def raced(cases, t_end, rounds):
    """By turns. The errors are the largest and the root mean square, over the longest time."""
    runs = [[method(*settings, t_end) for method, *settings in cases] for _ in range(rounds)]
    for (method, *settings), results in zip(cases, zip(*runs, strict=True), strict=True):
        seconds = [spent for spent, _ in results]
        gaps = np.nan_to_num(results[0][1] - reference(), nan=np.inf) / reference().max()
        row = {"method": method.__name__, "settings": settings, "to": t_end, "nodes": atrium(settings[0])[0].size}
        row |= {"s": np.median(seconds), "least": min(seconds), "most": max(seconds)}
        yield row | {"largest %": 100 * abs(gaps).max(), "rms %": 100 * np.sqrt(np.mean(gaps**2))}


def main():
    names = "hodgkin", "beeler", "paci", "ten_tusscher", "courtemanche", "noble", "mahajan", "ToRORd"
    table("Cell steps", [call(__file__, "step", name) for name in names])
    table("Cell memory", memories())
    cases = [(ours, *case) for case in OURS] + [(torchcor, *case) for case in TORCHCOR]
    table("Courtemanche", [*raced(cases, ACTIVATED, 1), *raced(cases, BEAT, 3)])


if __name__ == "__main__":
    serve(globals())
