"""One function a subcommand."""

import inspect as reflection
import json
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import models, shapes
from .._errors import InputError, whole_number
from ..io import results
from ..io.slices import write_whole
from ..operators import Operators
from ..parallel.world import communicator, largest, say, smallest, together
from ..solvers import eigenpairs, solve
from ..surface import Surface
from ..surface.plotting import draw
from ..surface.storage import read_attributes, read_nodal, read_surface, write_nodal
from .inspection import degree_shares, report
from .parser import DEFAULT_NODES, SHAPES, identifier


def _print(text: str) -> None:
    if communicator().rank == 0:
        print(text, flush=True)


def _exists(path: str) -> bool:
    return bool(communicator().bcast(os.path.exists(path)))


def _surface(arguments: Namespace) -> Surface:
    name, spacing = arguments.surface or arguments.path, arguments.thin
    if identifier(name) in SHAPES and not communicator().bcast(os.path.isfile(name)):
        surface = getattr(shapes, identifier(name))(DEFAULT_NODES if arguments.nodes is None else arguments.nodes)
    elif not _exists(name):
        raise InputError(f"there is no such file as {name!r}, and it is not one of the shapes {', '.join(SHAPES)}")
    else:
        hints = {key: getattr(arguments, key) for key in ("columns", "dataset", "estimate_normals")}
        surface = Surface.read(name, **hints)
        if arguments.nodes is not None and whole_number("--nodes", arguments.nodes, 1) < surface.size:
            spacing = spacing or surface.spacing * (surface.size / arguments.nodes) ** 0.5
    return surface if spacing is None else surface.thin(spacing)


def _operators(arguments: Namespace) -> Operators:
    surface, path = _surface(arguments), arguments.operators
    ops = Operators(surface, arguments.degree, adaptive=not arguments.published)
    if path and _exists(path):
        wanted, ops = ops._parameters(), Operators.load(path, surface)
        if ops._parameters() != wanted:
            raise InputError(f"{path} holds other operators than those asked for: {ops._parameters()}")
    _ = ops.laplacian
    if path and not _exists(path):
        ops.save(path)
    return ops


def _refuse_overwrite(arguments: Namespace) -> None:
    if arguments.output and not arguments.overwrite and _exists(arguments.output):
        raise InputError(f"{arguments.output} exists: choose another name, or pass --overwrite")


def _settings(model: Any, assignments: list[str]) -> dict[str, Any]:
    known, settings = list(reflection.signature(model).parameters)[1:], {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        if name not in known:
            raise InputError(f"{model.__name__} has no parameter {name!r}; it has {', '.join(known)}")
        try:
            settings[name] = int(text) if name == "seed" else float(text)
        except ValueError:
            raise InputError(f"--set needs NAME=NUMBER, not {assignment!r}") from None
    return settings


def run(arguments: Namespace) -> None:
    make = getattr(models, arguments.model)
    settings, output = _settings(make, arguments.set), Path(arguments.output)
    ops = _operators(arguments)
    comm, model, operators = ops.surface.comm, make(ops, **settings), ops.summary()
    t_end = model.t_end if arguments.t_end is None else arguments.t_end
    say(comm, f"{ops.surface.size} nodes on {comm.size} rank{'s' * (comm.size > 1)}; {degree_shares(operators)}")
    _print(f"{arguments.model} to t = {t_end:g}: " + ", ".join(f"{k}={v:g}" for k, v in model.parameters.items()))
    passed = {
        key: getattr(arguments, key) for key in ("save_every", "resume", "overwrite", "checkpoint_every", "wall_time")
    }
    rtol = model.rtol if arguments.rtol is None else arguments.rtol
    result = solve(model.problem, model.initial, t_end, arguments.dt, arguments.scheme, output, rtol=rtol, **passed)
    for name in result.fields:
        result.plot(name, output / f"{name}.png")
    summary = {"model": arguments.model, "parameters": model.parameters, "operators": operators, **result.summary}
    with together(comm):
        if comm.rank == 0:
            write_whole(output / "summary.json", json.dumps(summary, indent=2).encode())
    _print(f"wrote {output}: open {results.SERIES} in ParaView, or see {next(iter(result.fields))}.png")


def inspect(arguments: Namespace) -> None:
    _print(report(_operators(arguments)))


def eigs(arguments: Namespace) -> None:
    _refuse_overwrite(arguments)
    ops = _operators(arguments)
    values, vectors = eigenpairs(ops, arguments.count, boundary="dirichlet" if arguments.dirichlet else "neumann")
    _print("\n".join(f"{value:.10g}" for value in values))
    if arguments.output:
        surface = ops.surface
        arrays = {"vectors": vectors, "points": surface.points, "ids": surface.ids}
        write_nodal(surface, Path(arguments.output), {}, arrays, values=values[: None if surface.comm.rank == 0 else 0])


def export(arguments: Namespace) -> None:
    _refuse_overwrite(arguments)
    _operators(arguments).export(arguments.output)
    _print(f"wrote {arguments.output}")


def plot(arguments: Namespace) -> None:
    comm, directory = communicator(), Path(arguments.directory)
    with together(comm):
        paths = [results.pick_frame(directory, arguments.frame)]
    surface = read_surface(comm, directory / results.SURFACE)
    names = json.loads(read_attributes(surface, paths[0])["fields"])
    name = arguments.field or names[0]
    if name not in [*names, "degree"]:
        raise InputError(f"there is no field {name!r}, only {', '.join(names)} and degree")
    output = Path(arguments.output or directory / f"{name}.png")
    if name not in names:
        frames = [("", 1.0 * read_nodal(surface, directory / results.SURFACE, [name])[0])]
    else:
        paths = comm.bcast(results.frame_paths(directory) if output.suffix.lower() == ".gif" else paths)
        times = [read_attributes(surface, path)["t"] for path in paths]
        frames = [
            (f"t = {t:g}", read_nodal(surface, p, [f"fields/{name}"])[0]) for t, p in zip(times, paths, strict=True)
        ]
    limits = min(smallest(comm, values) for _, values in frames), max(largest(comm, values) for _, values in frames)
    draw(surface._mesh, frames, output, limits, name, arguments.view, arguments.colours)
    _print(f"wrote {output}")
