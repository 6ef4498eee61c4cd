"""The kernels' vocabulary, as Python and mypy see it. `c_types.pxi` gives the same names their meanings in C.

The kernels are in Cython's pure-Python mode, with four conventions that `hatch_build.py` spells out:

- A function marked `kernel` or `inlined` is a C function that runs without the GIL. Any other is a way in from Python.
- `int`, `float` and `bool` are C's. Division of two ints rounds toward zero.
- A constant at the top of a file is a number, or an enumeration by `range`, and is written in where it is used.
- A class is an extension type. A NamedTuple becomes one too, with views of its arrays: see `loading.viewed`.

No index is checked, sums may be reordered, and nothing may rely on infinity or NaN. Slicing an array counts references,
so a row is passed as the `address` of its first entry.
"""

from collections.abc import Callable
from contextlib import nullcontext
from math import copysign, cos, erfc, exp, expm1, fabs, floor, log, log1p, pow, sin, sqrt
from typing import Any, TypeAlias, TypeVar

__all__ = ["copysign", "cos", "erfc", "exp", "expm1", "fabs", "floor", "log", "log1p", "pow", "sin", "sqrt"]

_Function = TypeVar("_Function", bound=Callable[..., Any])

Single: TypeAlias = float
Bits: TypeAlias = int  # 64 of them, unsigned
# Contiguous arrays of doubles, of singles and of 64-bit integers.
Vector: TypeAlias = Any
Matrix: TypeAlias = Any
Cube: TypeAlias = Any
SingleVector: TypeAlias = Any
SingleMatrix: TypeAlias = Any
IntVector: TypeAlias = Any
IntMatrix: TypeAlias = Any
IntCube: TypeAlias = Any
# Pointers.
Line: TypeAlias = Any
SingleLine: TypeAlias = Any
IntLine: TypeAlias = Any
# A function that takes these is compiled once for each precision.
Real: TypeAlias = float
RealLine: TypeAlias = Any
RealMatrix: TypeAlias = Any
RealCube: TypeAlias = Any

nogil = nullcontext()
whole = int  # the whole part of a float


def kernel(function: _Function) -> _Function:
    return function


inlined = kernel  # for a step of an inner loop, which is copied into its callers


def address(entry: Any) -> Any:
    raise NotImplementedError("Only a compiled kernel can be run: see `loading.native`.")


bits_of: Callable[[float], Bits] = address  # a double's own bits
from_bits: Callable[[Bits], float] = address
