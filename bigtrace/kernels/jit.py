"""The one wrapper around numba's compiler."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
    # Kernels allocate nothing, so they need no reference counts.
    "_nrt": False,
}

# numba's cache watches only a kernel's own file, so the files it builds on go into its name.
_HELPERS = zlib.crc32(
    b"".join(
        Path(__file__).with_name(name).read_bytes()
        for name in ("jit.py", "layout.py", "vectors.py")
    )
)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial kernel that releases the GIL, cached on disk where a folder is writable.

    `parallel=True` is avoided: it can abort under concurrent calls and ignores Dask's limits.
    """
    function.__qualname__ += f"_{_HELPERS:08x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
