"""Decorators that compile kernels with numba, and cache them on disk.

Python calls functions marked `@kernel` or `@short_kernel`, and those call functions marked `@inner` or `@allocating`.
None of them checks array indices, and floating-point division by zero gives infinity or NaN, as in numpy.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, get_type_hints

import numba

from ptam_robot.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# These fast-math flags leave out "no NaN" and "no infinity", because kernels mark missing values with both.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}
entry_points: list[Any] = []  # the kernels that Python calls, as far as they have been imported
_digests: dict[str, str] = {}


def inner(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates no array.

    It is inlined and needs no reference counting, which in an inner loop costs more than the arithmetic.
    """
    return _compiled(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def allocating(function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates arrays."""
    return _compiled(function, no_cpython_wrapper=True)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and that releases the GIL. Its annotations are its signature.

    The module `arrays` has the types to annotate with.
    """
    return _entry_point(_compiled(function))


def short_kernel(function: Function) -> Function:
    """Compile like `kernel`, but keep the GIL: getting it back from another thread would take longer than the call."""
    return _entry_point(_compiled(function, nogil=False))


def _entry_point(dispatcher: Any) -> Any:
    """Turn on the disk cache for a kernel, and register it for `load_kernels`."""
    function = dispatcher.py_func
    # numba has no public way to give a dispatcher another cache.
    dispatcher._cache = KernelCache(f"{function.__module__}.{function.__qualname__}", _digest(function))
    entry_points.append(dispatcher)
    return dispatcher


def compile_kernel(dispatcher: Any) -> None:
    """Compile a kernel for the types of its annotations, or read it from the cache."""
    hints = get_type_hints(dispatcher.py_func, include_extras=True)
    dispatcher.compile(tuple(_numba_type(hint) for name, hint in hints.items() if name != "return"))


def _compiled(function: Function, **options: bool) -> Function:
    _digest(function)  # Modules that import this function build their digests on its module's.
    options = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": True, **options}
    return cast(Function, numba.njit(fastmath=_FAST_MATH, error_model="numpy", **options)(function))


def _numba_type(hint: Any) -> Any:
    """Return the numba type for an annotation: an array type, a named tuple or a scalar."""
    if hasattr(hint, "__metadata__"):
        dtype, dimensions = hint.__metadata__
        return numba.types.Array(numba.from_dtype(dtype), dimensions, "C")
    if hasattr(hint, "_fields"):
        members = [_numba_type(member) for member in get_type_hints(hint, include_extras=True).values()]
        return numba.types.BaseTuple.from_types(members, hint)
    return _SCALARS[hint]


def _digest(function: Callable[..., Any]) -> str:
    """Return a hash of the source of a function's module, of the modules whose kernels it imports, and of the tools.

    The tools are this file and `simd.py`, which shape the machine code of every kernel. The module's constants count
    by their values too, since numba freezes them into the code and some are imported.
    """
    module = function.__module__
    if module not in _digests:
        callees = {f.py_func.__module__ for f in function.__globals__.values() if hasattr(f, "py_func")}
        inherited = "".join(_digests[name] for name in sorted(callees))
        files = (Path(function.__code__.co_filename), Path(__file__), Path(__file__).with_name("simd.py"))
        source = b"".join(file.read_bytes() for file in files)
        constants = repr([value for name, value in function.__globals__.items() if _is_constant(name, value)])
        _digests[module] = hashlib.sha256(source + (inherited + constants).encode()).hexdigest()[:16]
    return _digests[module]


def _is_constant(name: str, value: object) -> bool:
    parts = value if isinstance(value, tuple) else (value,)
    return name.isupper() and all(isinstance(part, int | float) for part in parts)
