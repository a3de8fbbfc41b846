"""Progress bars, for a person who is watching."""

import sys
import time
from typing import Any, Self

# Seconds before a bar appears unasked, so that short runs print nothing.
_QUIET = 2.0


class Progress:
    """A context that counts work, and may show it as a bar on standard error.

    With `show=None` the bar appears after two seconds, and only in a terminal or a notebook.
    """

    def __init__(self, description: str, total: int, *, unit: str, show: bool | None) -> None:
        self.done = 0
        self._options = {"desc": description, "total": total, "unit": unit, "leave": False}
        self._bar: Any = None
        self._wanted = _is_watched() if show is None else show
        self._due = time.monotonic() + (_QUIET if show is None else 0)

    def __enter__(self) -> Self:
        self.advance(0)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int, **figures: float) -> None:
        """Count more work as done, and show `figures` beside the bar."""
        self.done += int(count)
        if self._bar is None and self._wanted and time.monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(initial=self.done, **self._options)
        if self._bar is not None:
            self._bar.set_postfix(figures, refresh=False)
            self._bar.update(self.done - self._bar.n)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's stream, rather than a file or a pipe."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
