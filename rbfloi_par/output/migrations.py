"""Checkpoints of earlier formats."""

import json
from typing import Any

from ..io.xdmf import Outline
from ..operators.storage import present_settings
from .older_signatures import UNNAMED


def upgrade(
    attributes: dict[str, Any], surface: dict[str, Any], interior: dict[str, Any] | None = None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A checkpoint's parameters and its stepper's scalars, as the present format has them.

    It takes the attributes of the checkpoint, and of the files of its nodes.
    """
    parameters = json.loads(attributes["parameters"])
    scalars = json.loads(attributes["stepper"])
    parameters["operators"] = present_settings(parameters["operators"], attributes["format_version"])
    if attributes["format_version"] < 2:
        parameters["observers"] = {"probes": [], "arrival": {}}
        scalars["outlines"] = [Outline(int(surface["nodes"]), scalars.pop("triangles"))]
        scalars["peaks"] = [scalars["peaks"], [0.0] * len(scalars["peaks"])]
        scalars["fingerprints"] = {UNNAMED: scalars.pop("probe")}
        scalars |= {"t_start": 0.0, "initial": [], "memory": {}}
    if attributes["format_version"] < 3:
        scalars["memory"] |= {name: scalars.pop(name) for name in ("save_every", "masses")}
        scalars["fingerprints"] = {what: {"rates": rows} for what, rows in scalars["fingerprints"].items()}
        if motion := scalars.get("motion"):
            motion["segments"] = motion.pop("legs")
            scalars["memory"] |= {"probes": motion.pop("probes")} if "probes" in motion else {}
    if attributes["format_version"] < 4:
        inside = (int(interior["nodes"]), int(interior["tetrahedra"])) if interior else (0, 0)
        outlines = [Outline(*outline)._replace(inside=inside) for outline in scalars["outlines"]]
        repeats = 1 if scalars.get("motion") else len(scalars["frames"])
        scalars |= {"outline": outlines[0], "outlines": [(repeats, outline) for outline in outlines]}
    return parameters, scalars
