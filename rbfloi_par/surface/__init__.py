"""`Surface`: nodes spread over ranks, with their normals, connections and data; cleaning and resampling."""

from .surface import Surface

__all__ = ["Surface"]
