"""Packages that only some inputs need."""

import importlib
from typing import Any

from .._errors import InputError


def optional(module: str, users: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        raise InputError(f"{users} need the {name} package: pip install 'rbfloi_par[{extra}]'") from None
