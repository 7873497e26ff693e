"""The names of the fits of a column's values, in a store and in the names of files."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence

from sdalgcp_dask.inputs.spellings import spelling_of
from sdalgcp_dask.store.keys import fingerprint

_LONGEST = 22  # characters of a text that a name keeps
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # which no file may be named on Windows


def _letters(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9]+", "-", plain).strip("-")


def _marked(text: str) -> str:
    return f"{_letters(text)[:_LONGEST] or 'x'}+{fingerprint(text)[:8]}"


def safe_name(text: str) -> str:
    """Different texts give different names, even on a file system that ignores case."""
    is_plain = re.fullmatch(rf"[a-z0-9][a-z0-9_-]{{0,{_LONGEST + 8}}}", text) and not _DEVICES.fullmatch(text)
    return text if is_plain else _marked(text)


def fit_name(group: str, value: Hashable) -> str:
    """It depends on no other value, so a table may gain or lose values without a refit."""
    return f"{safe_name(group)}.{safe_name(spelling_of(value))}"


def file_labels(values: Sequence[Hashable]) -> list[str]:
    """For each value, text that may stand in a file's name. Only those that would be alike gain a mark."""
    texts = [spelling_of(value) for value in values]
    labels = [re.sub(r"\W+", "-", text).strip("-")[:60] for text in texts]
    counts = Counter(label.casefold() for label in labels)
    return [
        label if label and counts[label.casefold()] == 1 and not _DEVICES.fullmatch(label) else _marked(text)
        for text, label in zip(texts, labels, strict=True)
    ]
