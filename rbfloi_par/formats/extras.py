"""Packages that only some uses need."""

import importlib
import shlex
import sys
from typing import Any

from .._errors import InputError

# What to install for a module. The packages are named, and not our extras, which only a checkout's pip can find.
_IMAGES = "imagecodecs mrcfile nibabel pynrrd scikit-image tifffile"
PACKAGES = {"vtkmodules": "vtk", **dict.fromkeys(("mrcfile", "nrrd", "skimage", "tifffile"), _IMAGES)}


def optional(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing(module, purpose, error) from None


def missing(module: str, purpose: str, cause: object = None) -> InputError:
    name = module.partition(".")[0]
    command = f"{shlex.quote(sys.executable)} -m pip install {PACKAGES.get(name, name)}"
    return InputError(f"{purpose} needs the {name} package{f' ({cause})' if cause else ''}. Install it with: {command}")
