"""Which files a command may replace: those that a command wrote, and that nobody has changed since.

A CSV has no room for a mark, and no mark would show an edit. So each output leaves the hash of its content in a hidden
folder beside it, one small file for each, which runs that share a folder can write at once.
"""

import hashlib
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from xml.etree import ElementTree

from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.outputs.files.destinations import (
    BEFORE_REPLACING,
    GEOTIFF_SIDECARS,
    GEOTIFF_SUFFIXES,
    page_destination,
)
from sdalgcp_dask.outputs.files.tables import is_database, layer_name

RECORDS = ".sdalgcp"


class Kept(InputError):
    """An earlier output is better than what would take its place."""


def require_own(path: Path) -> None:
    """Refuse a path where writing would lose something that no command wrote."""
    for part in _parts(path):
        if _content(part) in (None, *_on_record(part)):
            continue
        what = f"The layer {layer_name(part)!r} of {part}" if _has_layers(part) else part
        why = "has changed since sdalgcp wrote it" if _on_record(part) else "is not on record as written by sdalgcp"
        raise InputError(f"{what} {why}, so it is left alone. Choose another path, or replace it with --overwrite.")


@contextmanager
def replacing(path: Path, fits: Iterable[Fit], missing: Iterable[object], overwrite: bool) -> Iterator[None]:
    """Around the writing of an output of these fits, which should also have held those that are ``missing``."""
    if (absent := list(missing)) and _content(path) is not None:
        raise Kept(f"{path} is left as it was, because the new one would lack {first_few(map(str, absent))}.")
    if not all(fit.converged for fit in fits) and _content(path) is not None:
        raise Kept(f"{path} is left as it was, because the fit did not converge. Remove it to see that fit's.")

    def before_replacing(new: Path, destination: Path) -> None:
        # The output may have taken hours, in which someone has changed the earlier one.
        if not overwrite:
            require_own(destination)
        for made, part in zip(_parts(new), _parts(destination), strict=True):
            _note(made, part)

    if not overwrite:
        require_own(path)
    token = BEFORE_REPLACING.set(before_replacing)
    try:
        yield
    finally:
        BEFORE_REPLACING.reset(token)


def page_path(out: str, store: str, fits: Iterable[Fit], overwrite: bool) -> Path:
    """Where a page of stored fits may go. Their inputs are known only from what they recorded."""
    path = page_destination(out, [store, *(source for fit in fits for source in fit._data.sources)])
    if not overwrite:
        require_own(path)
    return path


def _parts(path: Path) -> list[Path]:
    """All that writing an output replaces or removes."""
    sidecars = GEOTIFF_SIDECARS if path.suffix.lower() in GEOTIFF_SUFFIXES else ()
    return [path, *(Path(f"{path}{ending}") for ending in sidecars)]


def _record(part: Path) -> Path:
    return part.parent / RECORDS / part.name


def _on_record(part: Path) -> list[str]:
    return _record(part).read_text(errors="replace").split() if _record(part).is_file() else []


def _note(new: Path, part: Path) -> None:
    """The earlier content stays on record too, so a run that is killed leaves a known file whichever is in place."""
    if (content := _content(new, layer_name(part))) is None:
        return
    earlier = [each for each in {_content(part)} if each in _on_record(part)]
    with suppress(FileExistsError):
        _record(part).parent.mkdir()
        # Whoever shares the outputs' folder shares this one.
        _record(part).parent.chmod(part.parent.stat().st_mode)
    draft = new.with_name("record")
    draft.touch((part if part.exists() else new).stat().st_mode & 0o666)
    draft.write_text("".join(f"{each}\n" for each in (*earlier, content)))
    draft.replace(_record(part))


def _content(part: Path, layer: str | None = None) -> str | None:
    """A hash of what writing here would lose, or None if that is nothing."""
    if part.is_dir():
        files = sorted((file.relative_to(part).as_posix(), _hash(file)) for file in part.rglob("*") if file.is_file())
        return hashlib.sha256(repr(files).encode()).hexdigest()
    if not part.is_file() or not part.stat().st_size or _is_statistics(part):
        return None
    return _layer_hash(part, layer or layer_name(part)) if _has_layers(part) else _hash(part)


def _hash(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _has_layers(part: Path) -> bool:
    return part.suffix.lower() == ".gpkg" and is_database(part)


def _layer_hash(package: Path, name: str) -> str | None:
    """Only one layer is replaced, so other layers and saved styles may come and go."""
    try:
        with closing(sqlite3.connect(package)) as database:
            if not database.execute("SELECT 1 FROM sqlite_master WHERE name = ? COLLATE NOCASE", [name]).fetchone():
                return None
            rows = database.execute('SELECT * FROM "{}"'.format(name.replace('"', '""')))
            digest = hashlib.sha256(repr(rows.description).encode())
            for row in rows:
                digest.update(repr(row).encode())
    except sqlite3.Error as error:
        raise InputError(f"{package} cannot be opened as a GeoPackage ({error}), so it is left alone.") from None
    return digest.hexdigest()


def _is_statistics(part: Path) -> bool:
    """Merely to look at a GeoTIFF in a GIS leaves such a side file, which holds no one's work."""
    if not part.name.endswith(".aux.xml"):
        return False
    try:
        root = ElementTree.parse(part).getroot()
    except ElementTree.ParseError:
        return False
    return (
        all(band.tag == "PAMRasterBand" for band in root)
        and all(entry.tag in ("Description", "Histograms", "Metadata") for band in root for entry in band)
        and all(item.get("key", "").startswith("STATISTICS_") for item in root.iter("MDI"))
    )
