"""Telling one release of the package from another, also between two version numbers."""

import functools
import hashlib
from pathlib import Path


@functools.cache
def release() -> str:
    """A digest of the package's source."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
