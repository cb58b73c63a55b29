"""The partitioned point cloud."""

from .surface import Surface

__all__ = ["Surface"]
