"""`solve` and `solve_steady`, which put a run's parts together; their `Result`, and the estimate of its error."""

from .result import Result
from .steady import solve_steady
from .transient import solve

__all__ = ["Result", "solve", "solve_steady"]
