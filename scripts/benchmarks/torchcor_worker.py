"""A beat of Courtemanche's cell in TorchCor, which runs in the peers' own environment."""

import time
from functools import partial
from pathlib import Path

import numpy as np
from harness import serve


def write_mesh(folder, data):
    """In openCARP's format, with one fibre a triangle."""
    points, triangles, fibres = data["points"], data["triangles"], data["fibres"][data["triangles"]]
    directions = np.linalg.eigh(fibres.swapaxes(1, 2) @ fibres)[1][:, :, 2]
    np.savetxt(folder / "a.pts", 1000 * points, header=str(len(points)), comments="")
    np.savetxt(folder / "a.elem", triangles, "Tr %d %d %d 1", header=str(len(triangles)), comments="")
    np.savetxt(folder / "a.lon", directions, header="1", comments="")
    site = np.flatnonzero(data["site"])
    np.savetxt(folder / "a.vtx", site, "%d", header=f"{len(site)}\nextra", comments="")


def beat(folder, along, across, strength, level, t_end, dt, is_lumped, precision):
    """The seconds for assembly and steps, without compiling. The times of activation go to times.npy."""
    import torch
    from torchcor.ionic import CourtemancheRamirezNattel
    from torchcor.simulator import Monodomain

    torch.set_num_threads(1)
    folder, cpu, dtype = Path(folder), torch.device("cpu"), getattr(torch, precision)
    write_mesh(folder, np.load(folder / "input.npz"))
    cell = CourtemancheRamirezNattel(dt, None, cpu, dtype)
    tissue = Monodomain([cell], t_end, dt, cpu, dtype, mass_lumping=is_lumped)
    tissue.load_mesh(folder)
    conductivity = tissue.Chi * tissue.Cm
    tissue.add_conductivity(None, along * conductivity, across * conductivity)
    tissue.add_stimulus(folder / "a.vtx", 0.0, 2.0 + dt / 2, strength)
    every = dt * round(0.2 / dt) * (1 + 1e-9)
    solve = partial(tissue.solve, 1e-5, 1e-5, 100, snapshot_interval=every, verbose=False, result_path=folder)
    steps = tissue.nt
    tissue.nt = 5
    solve()  # it compiles the cell in its first steps
    tissue.nt = steps
    start = time.perf_counter()
    frames = solve()
    seconds = time.perf_counter() - start
    np.save(folder / "times.npy", tissue.compute_activation_map(frames, every, level, interpolate=True).numpy())
    return seconds


if __name__ == "__main__":
    serve(globals())
