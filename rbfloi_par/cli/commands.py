"""One function a subcommand."""

import contextlib
import functools
import json
import math
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import models, shapes
from .._errors import InputError, whole_number
from ..algebraic.eigen import eigenpairs
from ..cells.model import CellModel
from ..formats.contents import SeveralFrames
from ..io import results
from ..io.ownership import MARK, refuse_foreign_in_run, refuse_to_replace
from ..io.slices import write_whole
from ..motion.movie import Movie
from ..operators import Operators
from ..operators.export import exported_files
from ..operators.operators import shares_text
from ..output.run_pictures import plot_run
from ..parallel.world import communicator, say, together
from ..solving import Result, solve
from ..solving.estimate import errors_text
from ..surface import Surface
from ..surface.image_files import is_image
from ..surface.storage import write_nodal
from ..terms.incompressibility import PRESSURE
from .inspection import report
from .parser import DEFAULT_NODES, MODELS, SHAPES, identifier
from .user_model import from_file, parameters_of

PROMPT = 5000  # nodes whose operators are built before anyone wonders


def _print(text: str) -> None:
    if communicator().rank == 0:
        print(text, flush=True)


def _exists(path: str) -> bool:
    return bool(communicator().bcast(os.path.exists(path)))


def _hints(arguments: Namespace) -> dict[str, Any]:
    keys = ["columns", "dataset", "estimate_normals", "weld", "scale", "decimal"]
    keys += ["voxel", "level", "label", "sheet", "channel", "series", "axes"]
    return {key: getattr(arguments, key) for key in keys}


def _surface(arguments: Namespace) -> Surface:
    name = arguments.frames[0]
    spacing = arguments.thin
    nodes = arguments.nodes
    resampled = arguments.resample or arguments.spacing is not None or arguments.noise is not None
    if identifier(name) in SHAPES and not communicator().bcast(os.path.isfile(name)):
        surface = getattr(shapes, identifier(name))(DEFAULT_NODES if nodes is None else nodes)
    elif not _exists(name):
        raise InputError(f"there is no such file as {name!r}, and it is not one of the shapes {', '.join(SHAPES)}")
    elif is_image(communicator(), Path(name)):  # its surface is even already
        say(communicator(), f"reading {name}")
        return Surface.read(
            name, frame=arguments.frame, n=nodes, spacing=arguments.spacing or spacing, **_hints(arguments)
        )
    else:
        say(communicator(), f"reading {name}")
        surface = Surface.read(name, frame=arguments.frame, **_hints(arguments))
        if nodes is not None and whole_number("--nodes", nodes, 1) != surface.size and not resampled:
            # Thinning would drop a mesh's faces, which keep stencils from jumping across its folds.
            resampled = surface.mesh.triangles is not None or nodes > surface.size
            spacing = spacing if resampled else spacing or surface.spacing * (surface.size / nodes) ** 0.5
    surface = surface if spacing is None else surface.thin(spacing)
    return surface.resample(nodes, spacing=arguments.spacing, noise=arguments.noise) if resampled else surface


def _surface_or_movie(arguments: Namespace) -> tuple[Surface, Movie | None]:
    if len(arguments.frames) == 1 and arguments.times is None:
        with contextlib.suppress(SeveralFrames):
            return _surface(arguments), None
    sampling = {"n": arguments.nodes, "spacing": arguments.spacing, "noise": arguments.noise}
    movie = Movie.read(arguments.frames, arguments.times, **sampling, **_hints(arguments))
    return movie.at(movie.times[0]), movie


def _operators(arguments: Namespace, surface: Surface | None = None) -> Operators:
    surface = surface or _surface(arguments)
    path = arguments.operators
    if surface.size > PROMPT:
        say(surface.comm, f"building operators on {surface.size} nodes")
    ops = Operators(surface, arguments.degree, adaptive=not arguments.published, rough=arguments.rough)
    if path and _exists(path):
        wanted = ops.settings
        ops = Operators.load(path, surface)
        if ops.settings != wanted:
            raise InputError(f"{path} holds other operators than those asked for: {ops.settings}")
    _ = ops.laplacian
    if path and not _exists(path):
        ops.save(path)
    return ops


def _unless_overwriting(arguments: Namespace, refuse: Callable[[], None]) -> None:
    """Look at the files that a command would replace, before it does any work."""
    comm = communicator()
    with together(comm):
        if comm.rank == 0 and not arguments.overwrite:
            refuse()


def _refuse_inputs(arguments: Namespace, outputs: list[Path]) -> None:
    """A file of ours may be the input too, as an earlier run's surface.h5 is."""
    inputs = [Path(name) for name in (*arguments.frames, arguments.operators) if name and os.path.isfile(name)]
    same = [path for path in outputs if path.exists() and any(map(path.samefile, inputs))]
    refuse_to_replace(same, "it is this command's own input")


def _refuse_in_run(arguments: Namespace, pictures: list[str]) -> None:
    output = Path(arguments.output)
    refuse_foreign_in_run(output, [results.SUMMARY, *(f"{name}.png" for name in pictures)])
    if not any((output / name).exists() for name in (results.CHECKPOINT, results.PREVIOUS)):
        _refuse_inputs(arguments, [output / results.SURFACE, output / results.INTERIOR, *results.frame_paths(output)])


def _refuse_existing(arguments: Namespace, outputs: list[Path]) -> None:
    _unless_overwriting(arguments, lambda: refuse_to_replace(outputs, "it exists already"))
    if arguments.operators and Path(arguments.operators).resolve() in map(Path.resolve, outputs):
        raise InputError(
            f"--output would replace {arguments.operators}, which --operators names: choose another output"
        )


def _settings(model: str, known: list[str], assignments: list[str]) -> dict[str, Any]:
    settings = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        if name not in known:
            raise InputError(f"{model} has no parameter {name!r}; it has {', '.join(known)}")
        try:
            settings[name] = int(text) if name in ("seed", "beats", "prepace") else float(text)
        except ValueError:
            raise InputError(f"--set needs NAME=NUMBER, not {assignment!r}") from None
    return settings


def _maker(arguments: Namespace) -> tuple[Callable[..., models.Model], dict[str, Any]]:
    """The function that makes the model from the operators, and its settings."""
    name = arguments.model
    make, known = (
        (getattr(models, name), parameters_of(getattr(models, name))) if name in MODELS else from_file(Path(name))
    )
    if name != "monodomain":
        return make, _settings(name, known, arguments.set)
    stimulus = False if arguments.stimulus == "none" else arguments.stimulus
    cell = CellModel.read(arguments.cell, potential=arguments.potential, stimulus=stimulus)
    own = [key for key in known if key not in ("cell", "paced", "save", "parameters")]
    constants = [key for key in (text.partition("=")[0] for text in arguments.set) if key not in own]
    try:
        cell.changed_parameters(dict.fromkeys(constants))
    except InputError as error:
        raise InputError(f"{error}. The model's own parameters are {', '.join(own)}") from None
    states = "all" if arguments.states == "all" else arguments.states.split(",") if arguments.states else ()
    return functools.partial(make, cell=cell, save=states), _settings(name, own + constants, arguments.set)


def _pictures(model: models.Model) -> list[str]:
    """The names of all that `_draw` may draw."""
    problem = model.problem
    fields = problem.saved or [*model.initial, *[PRESSURE] * bool(problem.incompressible)]
    return [*fields, *(f"arrival_{name}" for name in model.arrival or ()), *results.OF_BEATS * bool(problem.beats)]


def _draw(result: Result, names: list[str], output: Path) -> None:
    for name in names:
        result.plot(name, output / f"{name}.png")
    for name, times in result.arrival.items():
        place = result.interior if result.interior and name in result.inner_names else result.surface
        place.plot(times, output / f"arrival_{name}.png", label=f"arrival of {name}", colours="turbo")
    if result.beats and len(result.beats.activation):
        for name in results.OF_BEATS:
            times = getattr(result.beats, name)[0]
            result.surface.plot(times, output / f"{name}.png", label=f"{name}, ms", title="first beat", colours="turbo")


def run(arguments: Namespace) -> None:
    output = Path(arguments.output)
    make, settings = _maker(arguments)
    surface, movie = _surface_or_movie(arguments)
    ops = _operators(arguments, surface)
    comm = ops.surface.comm
    model = make(ops, **settings)
    _unless_overwriting(arguments, lambda: _refuse_in_run(arguments, _pictures(model)))
    operators = ops.summary()
    t_start, t_end = (movie.times[0], movie.times[-1]) if movie else (0.0, model.t_end)
    t_end = t_end if arguments.t_end is None else arguments.t_end
    model.problem.motion = movie or model.problem.motion
    shares = shares_text(operators["degree_shares"])
    say(comm, f"{ops.surface.size} nodes on {comm.size} rank{'s' * (comm.size > 1)}; {shares}")
    _print(f"{arguments.model} to t = {t_end:g}: " + ", ".join(f"{k}={v:g}" for k, v in model.parameters.items()))
    passed = {
        key: getattr(arguments, key) for key in ("save_every", "resume", "overwrite", "checkpoint_every", "wall_time")
    }
    rtol = model.rtol if arguments.rtol is None else arguments.rtol
    passed |= {"t_start": t_start, "arrival": model.arrival, "probes": model.probes}
    passed |= {"estimate_error": arguments.estimate_error}
    result = solve(model.problem, model.initial, t_end, arguments.dt, arguments.scheme, output, rtol=rtol, **passed)
    _draw(result, model.problem.saved or list(result.fields), output)
    summary = {"about": MARK, "model": arguments.model, "parameters": model.parameters, "operators": operators}
    summary |= result.summary
    if arguments.estimate_error:
        summary["errors"] = {name: None if math.isnan(error) else error for name, error in result.errors.items()}
        _print(f"estimated relative error: {errors_text(result.errors)}")
    with together(comm):
        if comm.rank == 0:
            write_whole(output / results.SUMMARY, json.dumps(summary, indent=2).encode())
    _print(f"wrote {output}: open {results.SERIES} in ParaView, or see {next(iter(result.fields))}.png")


def inspect(arguments: Namespace) -> None:
    arguments.rough = True  # the report names what would be refused
    _print(report(_operators(arguments)))


def eigs(arguments: Namespace) -> None:
    _refuse_existing(arguments, [Path(arguments.output)] if arguments.output else [])
    ops = _operators(arguments)
    values, vectors = eigenpairs(ops, arguments.count, boundary="dirichlet" if arguments.dirichlet else "neumann")
    _print("\n".join(f"{value:.10g}" for value in values))
    if arguments.output:
        surface = ops.surface
        arrays = {"vectors": vectors, "points": surface.points, "ids": surface.ids}
        write_nodal(surface, Path(arguments.output), {}, arrays, values=values[: None if surface.comm.rank == 0 else 0])


def export(arguments: Namespace) -> None:
    _refuse_existing(arguments, exported_files(Path(arguments.output)))
    _operators(arguments).export(arguments.output, overwrite=arguments.overwrite)
    _print(f"wrote {arguments.output}")


def plot(arguments: Namespace) -> None:
    style = {key: getattr(arguments, key) for key in ("field", "frame", "view", "colours", "through", "overwrite")}
    _print(f"wrote {plot_run(arguments.directory, arguments.output, **style)}")
