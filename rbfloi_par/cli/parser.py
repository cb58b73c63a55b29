"""The command line's grammar. Importing it starts neither MPI nor PETSc."""

import argparse
import contextlib
import re
import sys
from typing import Any

from .. import __version__
from .._command_line import launched_rank, split_petsc_options

MODELS = (
    "heat",
    "turing",
    "stripes",
    "fitzhugh_nagumo",
    "gray_scott",
    "allen_cahn",
    "cahn_hilliard",
    "mitchell_schaeffer",
    "monodomain",
    "keller_segel",
    "wave",
)
SHAPES = ("sphere", "hemisphere", "torus", "red_blood_cell", "cyclide", "double_torus")
DEFAULT_NODES = 10_000
_OF_CELLS = ("cell", "potential", "stimulus", "states")


class _Parser(argparse.ArgumentParser):
    def _print_message(self, message: str, file: Any = None) -> None:
        if not launched_rank():
            super()._print_message(message, file)

    def exit(self, status: int = 0, message: str | None = None) -> Any:
        self._print_message(message or "", sys.stderr)
        # A launcher kills the job at the first failure, which must not come before rank 0 has spoken.
        sys.exit(0 if launched_rank() else status)


def identifier(text: str) -> str:
    return text.lower().replace("-", "_")


def model(text: str) -> str:
    return identifier(text) if identifier(text) in MODELS else text


def duration(text: str) -> float:
    """Seconds; or SLURM's MM:SS, HH:MM:SS, D-HH, D-HH:MM and D-HH:MM:SS."""
    days, clock = text.split("-") if re.match(r"\d+-", text) else ("", text)
    parts = [float(part) for part in clock.split(":")]
    if len(parts) > 3 or min(parts) < 0:
        raise ValueError(text)
    parts = (parts + [0, 0])[:3] if days else ([0, 0] + parts)[-3:]
    return ((float(days or 0) * 24 + parts[0]) * 60 + parts[1]) * 60 + parts[2]


def _add_surface(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("surface and operators")
    group.add_argument("path", nargs="?", metavar="SURFACE", help="the same as --surface")
    text = f"a file or an image, one of {', '.join(SHAPES)}, or for `run` the frames of a movie"
    group.add_argument("--surface", nargs="+", metavar="SHAPE_OR_FILE", help=text)
    group.add_argument(
        "--nodes", type=int, help=f"nodes of a shape (default {DEFAULT_NODES}), or to resample to; a cloud is thinned"
    )
    group.add_argument("--thin", type=float, metavar="SPACING", help="thin to about this node spacing")
    group.add_argument("--resample", action="store_true", help="even nodes on a smooth fit, which removes noise")
    group.add_argument("--spacing", type=float, help="resample to this node spacing")
    group.add_argument("--noise", type=float, help="the scatter that resampling allows for (default: estimated)")
    group.add_argument("--scale", type=float, default=1.0, help="multiply a file's coordinates")
    group.add_argument("--frame", type=int, help="one time point of a movie, from 0")
    group.add_argument("--weld", action=argparse.BooleanOptionalAction, help="join doubled vertices, or leave a slit")
    group.add_argument("--decimal", choices=".,", metavar="MARK", help="a table's decimal mark")
    group.add_argument("--columns", help="what a table's columns are, as in _,x,y,z,nx,ny,nz")
    group.add_argument("--dataset", help="the array of points in an NPZ, MAT or HDF5 file")
    group.add_argument("--estimate-normals", action="store_true", help="ignore the file's normals")
    group.add_argument(
        "--degree", type=int, default=4, help="polynomial degree, up to 8; 1 is linear elements (default 4)"
    )
    group.add_argument(
        "--rough", action="store_true", help="the surface's roughness is real: use the points as they are"
    )
    group.add_argument("--published", action="store_true", help="the paper's method, with no adaptation")
    group.add_argument(
        "--operators", metavar="FILE", help="load operators from this file, or save them if it is not there"
    )
    group = command.add_argument_group("images: TIFF, NIfTI, MGH, NRRD and MRC")
    group.add_argument("--voxel", nargs="+", metavar="SIZE", help="dz dy dx, or one size (default: the file's)")
    group.add_argument("--level", type=float, help="the grey value at the surface (default: half way up the edge)")
    group.add_argument("--label", nargs="+", help="the object's label, or several")
    group.add_argument("--sheet", action="store_true", help="the voxels are the membrane itself")
    group.add_argument("--channel", type=int, help="one channel, from 0")
    group.add_argument("--series", type=int, help="one of a file's images, from 0")
    group.add_argument("--axes", help="the image's axes, if the file does not name them, as in TZYX")


def _numbers(arguments: argparse.Namespace, name: str, left: list[str]) -> None:
    """With spaces or commas between them. Words that follow them are the model or the surface."""
    words = getattr(arguments, name, None)
    if words is None:
        return
    numbers: list[float] = []
    with contextlib.suppress(ValueError):
        while words:
            numbers += [float(part) for part in words[0].strip(",").split(",")]
            words.pop(0)
    left[:0] = words
    setattr(arguments, name, numbers)


def _add_run(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", nargs="?", metavar="MODEL", help=f"a Python file, or one of {', '.join(MODELS)}")
    command.add_argument("--times", type=float, nargs="+", metavar="T", help="of a movie's frames (default: 0, 1, …)")
    command.add_argument("--output", required=True, metavar="DIR")
    command.add_argument("--scheme", help="arkimex, rkc, rk4, bdf1 to bdf4, sbdf1 to sbdf4 (default: the cheapest)")
    command.add_argument("--dt", type=float, help="a fixed step (default: error control)")
    command.add_argument("--t-end", type=float, help="default: the model's")
    command.add_argument("--rtol", type=float, help="tolerance of error control (default 1e-3; monodomain 1e-5)")
    command.add_argument("--estimate-error", action="store_true", help="by a second, more accurate run")
    command.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a model parameter")
    command.add_argument("--save-every", type=float, metavar="T", help="time between frames (default: 20 frames)")
    command.add_argument("--checkpoint-every", type=duration, default=600.0, metavar="SECONDS")
    command.add_argument("--wall-time", type=duration, metavar="[D-]HH:MM:SS", help="checkpoint and stop before this")
    command.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR, if there is one")
    command.add_argument("--overwrite", action="store_true", help="replace results in DIR")
    group = command.add_argument_group("the model monodomain, for which --set also takes the cell's constants")
    group.add_argument("--cell", metavar="FILE", help="a CellML or Myokit model")
    group.add_argument("--potential", metavar="NAME", help="the cell's potential, if the file does not make it plain")
    group.add_argument("--stimulus", metavar="NAME", help="its own stimulus, which is switched off; or `none`")
    group.add_argument("--states", metavar="A,B", help="other states to save in the frames, or `all`")


def _settle_model(parser: argparse.ArgumentParser, arguments: argparse.Namespace, left: list[str]) -> None:
    """The model may follow the options, even those that take several words."""
    if arguments.model is None and len(arguments.surface or ()) > 1:
        arguments.model = arguments.surface.pop()
    for name in ("model", "path"):
        if getattr(arguments, name) is None and left and not left[0].startswith("-"):
            setattr(arguments, name, left.pop(0))
    arguments.model = model(arguments.model or "")
    if arguments.model not in MODELS and not arguments.model.lower().endswith(".py"):
        parser.error(f"invalid choice of model: {arguments.model!r} (choose a .py file, or from {', '.join(MODELS)})")
    if arguments.model == "monodomain" and not arguments.cell:
        parser.error("monodomain needs a cell model: --cell FILE")
    if arguments.model != "monodomain" and any(getattr(arguments, name) for name in _OF_CELLS):
        parser.error("--cell, --potential, --stimulus and --states go with the model monodomain")


def parse(words: list[str]) -> argparse.Namespace:
    epilog = "PETSc options, such as -ksp_type or -log_view, can follow any command."
    parser = _Parser(prog="rbfloi", description="PDEs on surfaces given as points.", epilog=epilog)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, epilog=epilog)

    run = add("run", "run a named model, or your own from a file")
    _add_run(run)
    inspect = add("inspect", "report a surface's spacing, pieces, boundary, degrees and stability")
    eigs = add("eigs", "print the lowest eigenvalues of the negative Laplacian")
    eigs.add_argument("-k", "--count", type=int, default=10, help="how many (default 10)")
    eigs.add_argument("--dirichlet", action="store_true", help="zero boundary values instead of no flux")
    eigs.add_argument("--output", metavar="FILE.h5", help="also save the values and vectors")
    export = add("export", "write the matrices for MATLAB (.mat) or SciPy (.npz)")
    export.add_argument("--output", required=True, metavar="FILE")
    for command in (eigs, export):
        command.add_argument("--overwrite", action="store_true", help="replace the output file")
    for command in (run, inspect, eigs, export):
        _add_surface(command)
    plot = add("plot", "draw a saved run: a picture; with a .gif name an animation, and with .html a page that turns")
    plot.add_argument("directory")
    plot.add_argument("--field", help="default: the first; or the surface's data, arrival_NAME or degree")
    plot.add_argument("--frame", type=int, help="default: the last state")
    plot.add_argument("--view", type=float, nargs=2, metavar=("ELEVATION", "AZIMUTH"))
    plot.add_argument("--through", type=float, nargs=3, metavar=("X", "Y", "Z"), help="a point on an interior's slice")
    plot.add_argument("--colours", default="viridis", help="a Matplotlib colour map")
    plot.add_argument("--output", metavar="FILE", help="default: DIRECTORY/FIELD.png")
    plot.add_argument("--overwrite", action="store_true", help="replace a file that is no picture of ours")
    add("doctor", "check versions, solvers, and that mpiexec, mpi4py and PETSc match")
    arguments, left = parser.parse_known_args(split_petsc_options(words)[1])
    for name in ("voxel", "label"):
        _numbers(arguments, name, left)
    if arguments.command == "run":
        _settle_model(parser, arguments, left)
    elif getattr(arguments, "path", "") is None and not arguments.surface and left and not left[0].startswith("-"):
        arguments.path = left.pop(0)
    if left:
        parser.error(f"unrecognized arguments: {' '.join(left)}")
    if hasattr(arguments, "surface"):
        arguments.frames = arguments.surface or [arguments.path]
        if (arguments.surface is None) == (arguments.path is None) or (
            arguments.frames[1:] and arguments.command != "run"
        ):
            parser.error("give one surface, with --surface SHAPE_OR_FILE")
        arguments.surface = arguments.surface and arguments.surface[0]
    return arguments
