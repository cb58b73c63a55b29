"""Asking PETSc about its options, packages and outcomes; and defaults that give way to the user's options."""

import contextlib
import ctypes
from collections.abc import Iterable, Iterator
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


def given_options(*prefixes: str) -> list[str]:
    return [name for name in PETSc.Options().getAll() if name.startswith(prefixes)]


@contextlib.contextmanager
def hidden(names: Iterable[str]) -> Iterator[None]:
    """Take options away, for the block only."""
    options = PETSc.Options()
    were_read = {name: _was_read(name) for name in names}
    values = {name: option(name) for name in were_read}
    for name in values:
        options.delValue(name)
    try:
        yield
    finally:
        for name, value in values.items():
            options.setValue(name, value or None)
            if were_read[name]:
                option(name)


def mark_unread(*prefixes: str) -> None:
    options = PETSc.Options()
    for name in given_options(*prefixes):
        value = option(name)
        options.delValue(name)
        options.setValue(name, value or None)


def unread(*prefixes: str) -> list[str]:
    """The options that nothing has asked for, each with its dash."""
    return [f"-{name}" for name in given_options(*prefixes) if not _was_read(name)]


def _was_read(name: str) -> bool:
    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(name))
    used = ctypes.c_int()  # older petsc4py has no binding
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
