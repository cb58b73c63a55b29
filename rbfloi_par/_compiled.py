"""Numba decorators, with a disk cache that many ranks can share."""

import contextlib
import fcntl
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# NaN and infinity keep their meaning: a singular stencil must show as one. Sums keep their order, or code that
# one rank has just compiled would round otherwise than what another loads from the cache.
_OPTIONS = {"fastmath": {"contract", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_COMPILED = (numba.core.dispatcher.Dispatcher, type(numba.extending.intrinsic(lambda _: None)))


def step(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: F) -> F:
    """A `step` so short that a call would cost more than its body."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the machine code on disk.

    One process compiles while the others wait on a lock and then load its result.
    """
    compiled = numba.njit(**_OPTIONS)(function)
    ready: set[tuple[Any, ...]] = set()

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        signature = tuple(compiled.typeof_pyval(argument) for argument in arguments)
        if signature not in ready:
            folder = _cache_folder(function.__module__)
            if not ready:
                _cache_in(compiled, folder)
            with _locked(folder / f"{function.__name__}.lock"):
                compiled.compile(signature)
            ready.add(signature)
        return compiled(*arguments)

    return cast(F, call)


def _cache_in(compiled: Any, folder: Path) -> None:
    users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
    try:
        compiled.enable_caching()
    finally:
        numba.config.CACHE_DIR = users_choice  # type: ignore[attr-defined]


@functools.cache
def _cache_folder(module: str) -> Path:
    """A folder named after all the source a module's kernels use; Numba watches only the kernel's own file."""
    digest = hashlib.sha256(numba.__version__.encode())
    for name in sorted(_modules_used(module, set()) | {__name__}):
        digest.update(Path(str(sys.modules[name].__file__)).read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or home, "rbfloi_par", digest.hexdigest()[:16])
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else Path(tempfile.mkdtemp(prefix="rbfloi_par-"))


def _modules_used(module: str, found: set[str]) -> set[str]:
    found.add(module)
    for value in vars(sys.modules[module]).values():
        if isinstance(value, _COMPILED) and value.__module__ not in found:
            _modules_used(value.__module__, found)
    return found


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    with open(path, "a") as file:
        # Some cluster file systems have no locks. Numba's writes are atomic, so ranks then only repeat work.
        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        yield
