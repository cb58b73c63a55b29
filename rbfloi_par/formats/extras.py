"""Packages that only some uses need."""

import importlib
import shlex
import sys
from typing import Any

from .._errors import InputError

# Packages are named, and not our extras, which only a pip that knows the checkout can find.
IMAGES = "imagecodecs mrcfile nibabel pynrrd scikit-image tifffile"


def optional(module: str, purpose: str, packages: str = "") -> Any:
    """`packages` are what to install, if that is not just the module's own name."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing(packages or module.partition(".")[0], purpose, error) from None


def missing(packages: str, purpose: str, cause: object = "it is not installed") -> InputError:
    command = f"{shlex.quote(sys.executable)} -m pip install {packages}"
    return InputError(f"{purpose} needs another package ({cause}). Install it with: {command}")
