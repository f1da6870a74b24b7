"""Say what Dr.Jit lacks on this machine, which it does not report itself."""

import contextlib
import ctypes
import glob
import os
import re
from pathlib import Path

_CAPABILITY, _DRIVER = (7, 5), 12020
_MAJOR, _MINOR = 75, 76  # the driver's numbers for the two parts of a capability
_LLVM_NEEDED = 15
_LLVM_PLACES = ("/usr/lib/*/libLLVM*.so*", "/usr/lib*/libLLVM*.so*", "/opt/homebrew/opt/llvm*/lib")


def lacking_llvm() -> str:
    """A message that says which LLVM was found, and how to get one that Dr.Jit can use."""
    chosen = os.environ.get("DRJIT_LIBLLVM_PATH")
    files = [chosen] if chosen else [file for place in _LLVM_PLACES for file in glob.glob(place)]
    matches = (re.search(r"llvm(?:-|\.so\.|@|/)(\d+)", str(Path(f).resolve()), re.I) for f in files)
    newest = max((int(match[1]) for match in matches if match), default=None)
    found = "none" if newest is None else f"LLVM {newest}"
    if newest and newest >= _LLVM_NEEDED:
        found += ", which it did not load"
    return (
        f"Dr.Jit needs LLVM {_LLVM_NEEDED} or later, and found {found}"
        f"{' at DRJIT_LIBLLVM_PATH' if chosen else ''} (install it with `apt-get install "
        f"llvm-{_LLVM_NEEDED}` or `brew install llvm`, or point DRJIT_LIBLLVM_PATH at its library)"
    )


def lacking_cuda(capability: tuple[int, int] | None, driver: int | None) -> str:
    """A message that says what the GPU lacks. `driver` is a CUDA version, as 12020 for 12.2."""
    lacks = []
    if capability and capability < _CAPABILITY:
        lacks.append("compute capability 7.5 or later, and this GPU has {}.{}".format(*capability))
    if driver and driver < _DRIVER:
        version = f"{driver // 1000}.{driver % 1000 // 10}"
        lacks.append(f"driver R535 (CUDA 12.2) or later, and this one is for CUDA {version}")
    if not lacks:
        return "Dr.Jit did not start on this GPU; it needs compute capability 7.5 and driver R535"
    return "Dr.Jit needs " + "; it also needs ".join(lacks)


def ask_driver() -> tuple[tuple[int, int] | None, int | None]:
    """The first GPU's compute capability and the driver's version, or None where unknown."""
    usual = "nvcuda.dll" if os.name == "nt" else "libcuda.so.1"
    version, major, minor = (ctypes.c_int() for _ in range(3))
    with contextlib.suppress(OSError, AttributeError):
        driver = ctypes.CDLL(os.environ.get("DRJIT_LIBCUDA_PATH", usual))
        driver.cuDriverGetVersion(ctypes.byref(version))
        driver.cuInit(0)
        for number, attribute in ((major, _MAJOR), (minor, _MINOR)):
            driver.cuDeviceGetAttribute(ctypes.byref(number), attribute, 0)
    return (major.value, minor.value) if major.value else None, version.value or None
