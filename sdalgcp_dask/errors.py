"""How the package refuses input, and how it reports what it repaired."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from sys import _getframe

# A URL that has been through pathlib has one slash after its scheme, and a library may quote just its last part.
_CREDENTIALS = re.compile(
    r"""
    (\w\w:/{1,2}) [^\s/:]* : (?!\d+/) \S* @                           # a user and a password
    | (https?:/{1,2}) [^\s/]* @                                       # elsewhere a lone name is a user or a container
    | ((?:\w\w:/|/vsi) [^\s?]*) \? \S*? (?=[.,:;)'"]*(?:\s|$))        # a query
    | ([\w/]) [?\#] [\w.%-]+ = \S*? (?=[.,:;)'"]*(?:\s|$))            # the same after a file's name
    | \b((?:password|pwd)=) (?:'[^']*'|[^\s;'"]+)                     # in a database's address
    """,
    re.VERBOSE | re.IGNORECASE,
)


def without_credentials(text: str) -> str:
    """Text with the password and the query of every URL in it removed."""
    for _ in range(2):  # The match of a query starts where that of a password does.
        text = _CREDENTIALS.sub(lambda match: match[match.lastindex or 0], text)
    return text


class _DiscreetError(Exception):
    """Messages quote what users give and what libraries say of it, so credentials are removed here, once for all."""

    def __init__(self, message: object = "") -> None:
        super().__init__(without_credentials(str(message)))


class InputError(_DiscreetError, ValueError):
    """The input cannot be used. The message names the cause."""


class StoreError(InputError):
    """The store is foreign, too new or damaged, or cannot be used as asked."""


class ClusterError(_DiscreetError, RuntimeError):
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
        if (message := without_credentials(message)) not in self.messages:
            self.messages.append(message)
            self._raise(message)

    def _raise(self, message: str) -> None:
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


class HeldNotes(Notes):
    """Keeps warnings without raising them: on a worker nobody would see them, and filters are not safe in threads."""

    def _raise(self, message: str) -> None:
        pass
