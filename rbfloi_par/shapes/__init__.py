"""Built-in surfaces with quasi-uniform nodes and exact normals. Each rank generates only a slice."""

from .level_sets import cyclide, double_torus, implicit
from .parametric import hemisphere, red_blood_cell, sphere, torus

__all__ = ["cyclide", "double_torus", "hemisphere", "implicit", "red_blood_cell", "sphere", "torus"]
