"""Binary files are first decoded in a process of their own.

The Rust libraries behind Parquet and `.xls` allocate whatever size a damaged file claims, and a failed allocation ends
the process. Nothing short of decoding finds all those sizes.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections.abc import Callable

from ibmpop._errors import DataError

# The child finds its modules where this process does, and not in the working directory.
_CHILD = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _serve; _serve()"
_READY = b"\0ready\0"


def survive(decode: Callable[[bytes], object], data: bytes, what: str) -> None:
    """Refuse `data` if `decode` raises a `DataError` on it or ends its process. Without a second Python, do nothing."""
    # In a frozen or embedded Python, the executable is the application.
    if getattr(sys, "frozen", False) or not os.path.basename(sys.executable or "").lower().startswith("python"):
        return
    command = [sys.executable, "-c", _CHILD, *map(str, sys.path)]
    try:
        child = subprocess.run(command, input=pickle.dumps((decode, data)), capture_output=True, check=False)
    except OSError:
        return
    _, ready, refusal = child.stdout.partition(_READY)
    if ready and child.returncode:
        raise DataError(refusal.decode(errors="replace") or f"the {what} is damaged, or does not fit in memory")


def _serve() -> None:
    decode, data = pickle.load(sys.stdin.buffer)
    os.write(1, _READY)
    try:
        decode(data)
    except DataError as error:
        os.write(1, str(error).encode(errors="replace"))
        os._exit(1)
    os._exit(0)
