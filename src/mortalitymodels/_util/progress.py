"""A progress bar that shows only for slow work, and leaves nothing behind."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_SECONDS_BEFORE_BAR = 3.0


class _NotebookLine:
    """A file that shows its latest text as one output. A bar erased from stderr leaves a box."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._output: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        if line := text.strip():
            if self._output is None:
                self._output = display({"text/plain": line}, raw=True, display_id=True)
            else:
                self._output.update({"text/plain": line}, raw=True)

    def close(self) -> None:
        if self._output is not None:
            self._output.update({"text/plain": ""}, raw=True)


@contextmanager
def progress_bar(total: int, description: str, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Give a function to call with the number of tasks just finished."""
    if not wanted or sys.stderr is None or os.environ.get("TQDM_DISABLE", "0") not in ("", "0"):
        yield lambda count: None
        return
    from tqdm import tqdm

    line = _NotebookLine() if type(sys.stderr).__module__.startswith("ipykernel") else None
    bar = tqdm(
        total=total,
        desc=description,
        file=line,
        delay=_SECONDS_BEFORE_BAR,
        disable=False,
        mininterval=0.5,
        leave=False,
    )

    def advance(count: int) -> None:
        # A bar that first appears when the work is over tells nothing.
        if bar.n + count < total:
            bar.update(count)

    try:
        yield advance
    finally:
        bar.close()
        if line is not None:
            line.close()
