"""Asking PETSc about its options, packages and outcomes; and defaults that give way to the user's options."""

import contextlib
from collections.abc import Iterator
from typing import Any

from ..parallel.world import PETSc


def option(name: str) -> str | None:
    options = PETSc.Options()
    return str(options.getString(name)) if options.hasName(name) else None


@contextlib.contextmanager
def defaults(**values: Any) -> Iterator[None]:
    """Set the options that the user has not, for the block only."""
    options = PETSc.Options()
    ours = [name for name in values if not options.hasName(name)]
    for name in ours:
        options.setValue(name, values[name])
    try:
        yield
    finally:
        for name in ours:
            options.delValue(name)


def reason_name(solver: Any) -> str:
    """Why a KSP or TS stopped, by PETSc's name for it."""
    reason = solver.getConvergedReason()
    return next((name for name, value in vars(solver.ConvergedReason).items() if value == reason), str(reason))


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


def any_option(*prefixes: str) -> bool:
    return any(name.startswith(prefixes) for name in PETSc.Options().getAll())
