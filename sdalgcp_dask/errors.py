"""How the package refuses input, and how it reports what it repaired."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from sys import _getframe


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


class StoreError(InputError):
    """The store is foreign, too new or damaged, or cannot be used as asked."""


class ClusterError(RuntimeError):
    """The cluster failed. Finished tiles are in the store, so another run carries on from them."""


class StoreOutageError(StoreError, ClusterError):
    """The store is out of reach for now. Nothing is wrong with the input, so the same run may be tried again."""


class FitWarning(UserWarning):
    """Something was repaired or filled, or a result needs care."""


@dataclass
class Notes:
    """The warnings of one call: each is raised once, and kept for the summary."""

    messages: list[str] = field(default_factory=list)

    def add(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)
            warnings.warn(message, FitWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    package = str(Path(__file__).parent)
    frame = _getframe(1)
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        depth = depth + 1
    return depth


def number(value: float) -> str:
    """Four significant figures for a message or a table, and a dash for NaN."""
    if value != value:
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def first_few(labels: Iterable[object], most: int = 5) -> str:
    """The first labels as text for a message, which says if there are more."""
    shown = [str(label) for label in islice(labels, most + 1)]
    return ", ".join(shown[:most]) + (" and more" if len(shown) > most else "")


def suggestion(name: object, known: Iterable[object]) -> str:
    by_case = {str(option).lower(): str(option) for option in known}
    if close := get_close_matches(str(name).lower(), by_case, 1):
        return f" Did you mean {by_case[close[0]]!r}?"
    return f" The names are {first_few(by_case.values(), 12)}." if by_case else ""
