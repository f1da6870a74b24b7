"""Say what Dr.Jit lacks on this machine, which it does not report itself."""

import glob
import os
import re
from pathlib import Path

_LLVM_NEEDED = 15
_LLVM_PLACES = ("/usr/lib/*/libLLVM*.so*", "/usr/lib*/libLLVM*.so*", "/opt/homebrew/opt/llvm*/lib")


def lacking_llvm() -> str:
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
