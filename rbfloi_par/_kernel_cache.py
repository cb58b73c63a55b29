"""A disk cache of machine code that many ranks can share.

Each kernel and signature has a folder, which is filled under another name and then renamed. So a folder whose
checksum matches is read without a lock. The lock only saves ranks from compiling the same thing at once.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

from ._command_line import launched_rank

_COMPILED = (numba.core.dispatcher.Dispatcher, type(numba.extending.intrinsic(lambda _: None)))


def load_or_compile(compiled: Any, signature: tuple[Any, ...], variant: str = "") -> Any:
    """`variant` tells apart the kernels that are made from one function."""
    function = compiled.py_func
    root = _root(os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    digest = hashlib.sha256(_fingerprint(function.__module__) + f"{signature!r}{variant}".encode()).hexdigest()[:16]
    folder = root / f"{function.__name__}-{digest}"
    try:
        if not _is_sound(folder):
            _announce()
            with _locked(root / f"{folder.name}.lock"):
                if not _is_sound(folder):
                    shutil.rmtree(folder, ignore_errors=True)
                    _publish(compiled, signature, folder)
        if not compiled.signatures:
            _compile_in(compiled, signature, folder)
    except (OSError, RuntimeError) as error:  # a full quota; Numba raises the second if it finds no folder to use
        _warn(f"cannot keep compiled kernels in {root} ({getattr(error, 'strerror', None) or 'it is not writable'})")
        if not compiled.signatures:
            compiled = numba.jit(**compiled.targetoptions)(function)
            compiled.compile(signature)
    return compiled


def _checksum(folder: Path) -> str:
    """Of Numba's index and machine code. An empty file in the folder has it for a name."""
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sorted(folder.rglob('*.nb[ci]')))):08x}.crc32"


def _is_sound(folder: Path) -> bool:
    """A crash or a full disk may leave files empty or cut short, and Numba would load them as they are."""
    try:
        return (folder / _checksum(folder)).exists()
    except OSError:
        return False


def _publish(compiled: Any, signature: tuple[Any, ...], folder: Path) -> None:
    draft = Path(tempfile.mkdtemp(prefix="draft-", dir=folder.parent))
    try:
        draft.chmod(folder.parent.stat().st_mode)
        _compile_in(compiled, signature, draft)
        (draft / _checksum(draft)).touch()
        with contextlib.suppress(OSError):  # where there are no locks, another rank may have been first
            draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _compile_in(compiled: Any, signature: tuple[Any, ...], folder: Path) -> None:
    users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
    try:
        compiled.enable_caching()
    finally:
        numba.config.CACHE_DIR = users_choice  # type: ignore[attr-defined]
    compiled.compile(signature)


@functools.cache
def _root(wanted: str) -> Path:
    """The cache, or if that cannot be written a private folder among the temporary files."""
    root = Path(os.path.expanduser(wanted), "rbfloi_par")
    with contextlib.suppress(OSError):
        root.mkdir(parents=True, exist_ok=True)
    if os.access(root, os.W_OK):
        return root
    spare = Path(tempfile.gettempdir(), f"rbfloi_par-{os.getuid()}")
    with contextlib.suppress(OSError):
        spare.mkdir(mode=0o700, exist_ok=True)
        if spare.lstat().st_uid == os.getuid():  # code is loaded from it
            _warn(f"cannot keep compiled kernels in {root} (it is not writable), so they go to {spare}")
            return spare
    return root


@functools.cache
def _announce() -> None:
    """Once, and only to someone who is waiting for a command."""
    if launched_rank() == 0 and not os.environ.get("RBFLOI_QUIET") and f"{__package__}.cli" in sys.modules:
        print("compiling kernels, which are kept for later runs", file=sys.stderr, flush=True)


@functools.cache
def _warn(problem: str) -> None:
    if launched_rank() == 0:
        print(f"warning: {problem}, and may be compiled at every start; set NUMBA_CACHE_DIR", file=sys.stderr)


@functools.cache
def _fingerprint(module: str) -> bytes:
    """All that the code depends on. Numba itself watches only the time stamp of the kernel's own file."""
    own = Path(str(sys.modules[module].__file__))
    processor = llvmlite.binding.get_host_cpu_name()
    digest = hashlib.sha256(repr((numba.__version__, sys.version, processor, own, own.stat().st_mtime)).encode())
    for name in sorted(_modules_used(module, set()) | {f"{__package__}._compiled"}):
        digest.update(Path(str(sys.modules[name].__file__)).read_bytes())
    return digest.digest()


def _modules_used(module: str, found: set[str]) -> set[str]:
    found.add(module)
    for value in vars(sys.modules[module]).values():
        if isinstance(value, _COMPILED) and value.__module__ not in found:
            _modules_used(value.__module__, found)
    return found


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    with open(path, "a") as file:
        with contextlib.suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        yield
