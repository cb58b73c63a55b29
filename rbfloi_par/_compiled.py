"""Numba decorators."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from ._kernel_cache import load_or_compile

F = TypeVar("F", bound=Callable[..., Any])

# NaN and infinity keep their meaning: a singular stencil must show as one. Sums keep their order, or code that
# one rank has just compiled would round otherwise than what another loads from the cache.
_OPTIONS = {"fastmath": {"contract", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def step(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: F) -> F:
    """A `step` so short that a call would cost more than its body."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the machine code on disk."""
    ready: dict[tuple[Any, ...], Any] = {}
    latest: dict[tuple[Any, ...], Any] = {}

    def dispatch(arguments: tuple[Any, ...]) -> Any:
        # Numba checks arrays itself, and more quickly. It would convert numbers, so those choose the code.
        classes = tuple([tuple(map(type, given)) if type(given) is tuple else type(given) for given in arguments])
        if (compiled := latest.get(classes)) is not None:
            try:
                return compiled(*arguments)
            except TypeError:
                pass
        kinds = tuple(map(_kind, arguments))
        if kinds not in ready:
            signature = tuple(map(numba.typeof, arguments))
            ready[kinds] = load_or_compile(numba.njit(**_OPTIONS)(function), signature)
            ready[kinds].disable_compile()
        latest[classes] = ready[kinds]
        return ready[kinds](*arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return dispatch(arguments)
        except SystemError as error:
            raise _first_cause(error) from None

    return cast(F, call)


def _first_cause(error: BaseException) -> BaseException:
    """Numba runs Python as it returns an array, and so turns a waiting interrupt into a SystemError."""
    return error if error.__cause__ is None else _first_cause(error.__cause__)


def generated_kernel(function: F, signature: tuple[Any, ...], variant: str) -> F:
    """A `kernel` for one signature, whose code is made at run time and is known by the text `variant`."""
    compiled = load_or_compile(numba.njit(**_OPTIONS)(function), signature, variant)
    compiled.disable_compile()
    return cast(F, compiled)


def _kind(argument: Any) -> Any:
    """What decides an argument's Numba type; `numba.typeof` would cost more than a small kernel's work."""
    if isinstance(argument, tuple):
        return tuple(map(_kind, argument))
    return (argument.dtype, argument.ndim, argument.flags.num & 0x403) if hasattr(argument, "flags") else type(argument)
