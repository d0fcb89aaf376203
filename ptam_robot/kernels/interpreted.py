"""Runs kernels as plain Python, for a command that has little to compute and must not wait for the compiler."""

from collections.abc import Callable
from types import FunctionType
from typing import Any, cast

from ptam_robot.kernels.compiled import Function


def interpreted(function: Function) -> Function:
    """Return a copy of a kernel, or of a function that calls kernels by their names, that runs no compiled code.

    It is hundreds of times slower. Kernels that use `simd` have no plain form.
    """
    plain: Callable[..., Any] = getattr(function, "py_func", function)
    used: dict[str, Any] = {name: plain.__globals__.get(name) for name in plain.__code__.co_names}
    callees = {name: interpreted(value) for name, value in used.items() if hasattr(value, "py_func")}
    return cast(Function, FunctionType(plain.__code__, plain.__globals__ | callees, plain.__name__, plain.__defaults__))
