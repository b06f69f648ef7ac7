"""A progress bar on standard error, which terminals and notebooks both show."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from ibmpop._checks import flag

_WIDTH = 30


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Callable[[float], None] | None]:
    """A function to tell the share done. By default the bar shows after a second, where someone watches."""
    if not (_is_watched() if wanted is None else flag(wanted, "progress")):
        yield None
        return
    began = time.monotonic()
    due, shown = began + (0 if wanted else 1), False

    def show(share: float, *, now: bool = False) -> None:
        nonlocal due, shown
        if now or time.monotonic() >= due:
            due, shown = time.monotonic() + 0.1, True
            bar = ("#" * int(share * _WIDTH)).ljust(_WIDTH, ".")
            print(f"\r[{bar}] {share:4.0%} {time.monotonic() - began:.1f} s", end="", file=sys.stderr, flush=True)

    try:
        yield show
        if shown or wanted:
            show(1, now=True)
    finally:
        if shown:
            print(file=sys.stderr)
