"""Finding the build of the kernels that suits this processor."""

import sysconfig
import zlib
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from ssio_constraints.errors import SsioError

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])
_Arrays = TypeVar("_Arrays", bound=tuple[Any, ...])
# The fastest first, with the names that NumPy gives to what each needs: from version 2.4, and before it.
_NEEDS = {"avx512": ("X86_V4", "AVX512_SKX"), "avx2": ("X86_V3", "AVX2")}


def native(source: _Kernel) -> _Kernel:
    """The compiled form of a function or a class of this package."""
    return cast(_Kernel, getattr(_extension(), source.__name__))


def viewed(arrays: _Arrays) -> _Arrays:
    """A NamedTuple as a kernel takes it. An array is shared, unless it is strided or read-only and must be copied."""
    fields = (
        np.require(field, requirements=["C", "W"]) if isinstance(field, np.ndarray) else field for field in arrays
    )
    return native(type(arrays))(*fields)


def build_for_this_processor() -> str:
    features = np.show_config(mode="dicts")["SIMD Extensions"]
    found = {*features.get("baseline", ()), *features.get("found", ())}
    return next((build for build, needs in _NEEDS.items() if found.intersection(needs)), "baseline")


@cache
def _extension() -> ModuleType:
    build = build_for_this_processor()
    library = Path(__file__).parent / "built" / build / f"compiled{sysconfig.get_config_var('EXT_SUFFIX')}"
    try:
        # Loading a damaged library would kill the process, with no message.
        if str(zlib.crc32(library.read_bytes())) != library.with_suffix(".crc32").read_text():
            raise ImportError(f"{library} is damaged")
        return import_module(f"{__package__}.built.{build}.compiled")
    except (ImportError, OSError) as error:
        raise SsioError(
            f"The compiled part of ssio-model can't be loaded ({error}). Install it again: in its clone, run "
            "`python -m pip install --force-reinstall --no-deps .`"
        ) from error
