"""Checkpoints of earlier formats."""

import json
from typing import Any

from ..io.xdmf import Outline
from ..operators.storage import present_settings
from .fingerprints import UNNAMED


def upgrade(attributes: dict[str, Any], nodes: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """A checkpoint's parameters and its stepper's scalars, as the present format has them."""
    parameters = json.loads(attributes["parameters"])
    scalars = json.loads(attributes["stepper"])
    parameters["operators"] = present_settings(parameters["operators"], attributes["format_version"])
    if attributes["format_version"] < 2:
        parameters["observers"] = {"probes": [], "arrival": {}}
        scalars["outlines"] = [Outline(nodes, scalars.pop("triangles"))]
        scalars["peaks"] = [scalars["peaks"], [0.0] * len(scalars["peaks"])]
        scalars["fingerprints"] = {UNNAMED: scalars.pop("probe")}
        scalars |= {"t_start": 0.0, "initial": [], "memory": {}}
    if attributes["format_version"] < 3:
        scalars["memory"] |= {name: scalars.pop(name) for name in ("save_every", "masses")}
        scalars["fingerprints"] = {what: {"rates": rows} for what, rows in scalars["fingerprints"].items()}
        if motion := scalars.get("motion"):
            motion["segments"] = motion.pop("legs")
            scalars["memory"] |= {"probes": motion.pop("probes")} if "probes" in motion else {}
    return parameters, scalars
