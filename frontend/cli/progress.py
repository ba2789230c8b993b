"""Show on a terminal how far a long command has got."""

from __future__ import annotations

import contextlib
import logging
import sys
import threading
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 1.0  # Work that ends sooner shows nothing.


class _Stages(logging.Handler):
    def __init__(self, show: Callable[[str], None]) -> None:
        super().__init__()
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        self._show(record.getMessage())


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Show `label`, the stage that the library last logged and the time, on standard error.

    Yields a callback for the fraction done, for work that knows it.
    """
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.description}", markup=False)
    columns = TimeElapsedColumn(), BarColumn(20), TaskProgressColumn(), text
    bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
    task = bar.add_task(label, total=None, visible=False)
    stages = _Stages(lambda stage: bar.update(task, description=f"{label}: {stage}"))
    reveal = threading.Timer(_QUIET_SECONDS, lambda: bar.update(task, visible=True))
    library = logging.getLogger("superstable")
    with bar, contextlib.ExitStack() as stack:
        stack.callback(library.setLevel, library.level)
        stack.callback(library.removeHandler, stages)
        stack.callback(reveal.cancel)
        library.setLevel(logging.INFO)
        library.addHandler(stages)
        reveal.start()
        yield lambda fraction: bar.update(task, total=1.0, completed=fraction)
