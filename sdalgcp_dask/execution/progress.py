"""Progress on standard error: bars on a terminal, plain lines elsewhere, or nothing."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 10.0


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class Progress:
    """``shown=None`` shows progress on a terminal only."""

    def __init__(self, shown: bool | None) -> None:
        self.shown = on_terminal() if shown is None else shown

    def log(self, message: str) -> None:
        if self.shown:
            stamp = "" if on_terminal() else time.strftime("%H:%M:%S ")
            print(f"{stamp}{message}", file=sys.stderr, flush=True)

    @contextmanager
    def counting(self, label: str, total: int) -> Iterator[Callable[[], None]]:
        """Gives the function that any thread calls when one of ``total`` tasks ends."""
        if not self.shown:
            yield lambda: None
        elif on_terminal():
            yield from self._bar(label, total)
        else:
            yield self._lines(label, total)

    def _bar(self, label: str, total: int) -> Iterator[Callable[[], None]]:
        from rich import progress
        from rich.console import Console

        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        task = bar.add_task(label, total=total)
        with bar:
            yield lambda: bar.advance(task)

    def _lines(self, label: str, total: int) -> Callable[[], None]:
        lock = threading.Lock()
        done = 0
        last = time.monotonic()

        def advance() -> None:
            nonlocal done, last
            with lock:
                done += 1
                if done < total and time.monotonic() - last > _SECONDS_BETWEEN_LINES:
                    last = time.monotonic()
                    self.log(f"{label}: {done:,} of {total:,}")

        return advance
