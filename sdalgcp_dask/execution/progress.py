"""Messages for the ``sdalgcp_dask`` logger, which are also shown on standard error if progress is asked for."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sdalgcp_dask.errors import without_credentials

_SECONDS_BETWEEN_LINES = 10.0
_LOGGER = logging.getLogger("sdalgcp_dask")


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _handlers() -> Iterator[logging.Handler]:
    logger: logging.Logger | None = _LOGGER
    while logger is not None:
        yield from logger.handlers
        logger = logger.parent if logger.propagate else None


def _logging_reaches_the_screen() -> bool:
    screen = (sys.stderr, sys.stdout, sys.__stderr__, sys.__stdout__)
    return _LOGGER.isEnabledFor(logging.INFO) and any(
        # Rich's handler has a console in place of a stream.
        hasattr(handler, "console") or getattr(handler, "stream", False) in filter(None, screen)
        for handler in _handlers()
        if handler.level <= logging.INFO
    )


class Progress:
    """``shown=None`` shows progress on a terminal only. The logger gets every message either way."""

    def __init__(self, shown: bool | None) -> None:
        self.shown = on_terminal() if shown is None else shown

    def log(self, message: str) -> None:
        message = without_credentials(message)
        _LOGGER.info(message)
        if self.shown and not _logging_reaches_the_screen():
            stamp = "" if on_terminal() else time.strftime("%H:%M:%S ")
            print(f"{stamp}{message}", file=sys.stderr, flush=True)

    @contextmanager
    def counting(self, label: str, total: int) -> Iterator[Callable[[], None]]:
        """Gives the function that any thread calls when one of ``total`` tasks ends."""
        if self.shown and on_terminal():
            yield from self._bar(label, total)
        else:
            yield _lines(label, total, self.log)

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
        log_count = _lines(label, total, _LOGGER.info)

        def advance() -> None:
            bar.advance(task)
            log_count()

        with bar:
            yield advance


class Silence(Progress):
    """For work inside a task, whose lines would be mixed with those of other tasks."""

    def __init__(self) -> None:
        super().__init__(shown=False)

    def log(self, message: str) -> None:
        _LOGGER.debug(without_credentials(message))


def _lines(label: str, total: int, log: Callable[[str], None]) -> Callable[[], None]:
    lock = threading.Lock()
    done = 0
    last = time.monotonic()

    def advance() -> None:
        nonlocal done, last
        with lock:
            done += 1
            if done < total and time.monotonic() - last > _SECONDS_BETWEEN_LINES:
                last = time.monotonic()
                log(f"{label}: {done:,} of {total:,}")

    return advance
