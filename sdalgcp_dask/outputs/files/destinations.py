"""Files that appear whole. Each is written in a scratch folder, checked and flushed, and only then takes its place."""

import errno
import json
import os
import shutil
import sqlite3
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from sdalgcp_dask.core.sources import FilePath
from sdalgcp_dask.errors import ClusterError, InputError, Notes, first_few

GEOTIFF_SUFFIXES = (".tif", ".tiff")
_SURFACE_MARK = "overall_rate"
_LONGEST_NAME = 255  # bytes
# GDAL trusts these files beside a GeoTIFF over the GeoTIFF itself: a CRS and statistics, overviews, and a mask.
GEOTIFF_SIDECARS = (".aux.xml", ".ovr", ".msk")
# Is given each finished file and its destination, just before the one takes the other's place.
BEFORE_REPLACING: ContextVar[Callable[[Path, Path], None]] = ContextVar("before_replacing", default=lambda *_: None)


def check_destination(given: FilePath, suffixes: tuple[str, ...] = ()) -> Path:
    """The path, if a file can go there and harm nothing else."""
    path = _local_path(given)
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path.name} must end in one of {first_few(suffixes)}.")
    try:
        if path.is_dir() and not _is_surface(path):
            raise InputError(f"{path} is a folder that holds no surface of ours, so it is left alone.")
        if path.exists() and not path.is_dir() and not path.is_file():
            raise InputError(f"{path} is a device or a pipe, so it is left alone.")
        folder = next(parent for parent in path.absolute().parents if parent.exists() or parent.is_symlink())
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path} cannot be written: {folder} is not a writable folder.")
    return path


def page_destination(given: FilePath, sources: Iterable[str], suffixes: tuple[str, ...] = ()) -> Path:
    """As ``check_destination``, and apart from the files and folders that the page is made from."""
    path = check_destination(given, suffixes)
    real = Path(os.path.realpath(path))
    if any(real.is_relative_to(os.path.realpath(os.path.expanduser(source))) for source in sources):
        raise InputError(f"{path} would replace an input of the fit, or a part of the store. Choose another path.")
    return path


def _local_path(given: FilePath) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"An output must be a path, not {given!r}.")
    text = os.path.expanduser(given)
    if "://" in text or text.startswith("/vsi"):
        raise InputError("An output must be a local file, not a URL. Copy it there afterwards.")
    if "\0" in text:
        raise InputError(f"The output {text!r} holds a NUL character, which no path can.")
    path = Path(text)
    if text.startswith("~") and len(path.parts) > 1 and not os.path.isdir(path.parts[0]):
        raise InputError(f"{text} cannot be written: there is no home folder {path.parts[0]}.")
    if any(len(part.encode(errors="replace")) > _LONGEST_NAME for part in path.parts):
        raise InputError(f"{text} cannot be written: a name in a path can have at most {_LONGEST_NAME} bytes.")
    return path


def _is_surface(folder: Path) -> bool:
    if folder.suffix.lower() != ".zarr":
        return False
    try:
        return _SURFACE_MARK in json.loads((folder / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


@contextmanager
def written_whole(destination: FilePath, suffixes: tuple[str, ...] = ()) -> Iterator[Path]:
    """Gives a place to write, in a scratch folder, and moves what is there to ``destination`` if all goes well."""
    path = check_destination(destination, suffixes).absolute()
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:12]}")
    with failures_named(path):
        scratch.mkdir(parents=True)
    try:
        # A plain name, because GDAL reads meaning into some, such as those that start with "gpkg".
        partial = scratch / f"new{path.suffix.lower()}"
        yield partial
        with failures_named(path):
            _flush_tree(partial)
            BEFORE_REPLACING.get()(partial, path)
            target = path.readlink() if path.is_symlink() else None
            _replace(partial, path)
        # A link's target may be shared, or be a data version tool's only copy, so it is never written to.
        if target is not None:
            Notes().add(f"{path} was a link, and the new file has taken its place. Its target {target} is unchanged.")
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def failures_named(path: Path, *others: type[Exception]) -> Iterator[None]:
    """Each format's library reports a full disk in its own way. This turns them all into one ``OSError``."""
    failures: tuple[type[Exception], ...] = (OSError, RuntimeError, sqlite3.Error, *others)
    try:
        yield
    except ClusterError:
        raise
    except failures as error:
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise OSError(f"{path} could not be written: {reason}. Check that its disk has room") from error


def _replace(partial: Path, path: Path) -> None:
    if path.exists() and path.is_dir() == partial.is_dir():
        # A file that its owner has made private stays private.
        shutil.copymode(path, partial)
    if partial.is_dir() and os.path.lexists(path):
        _swap_folder(partial, path)
    else:
        partial.replace(path)
    if partial.suffix in GEOTIFF_SUFFIXES:
        for ending in GEOTIFF_SIDECARS:
            _replace_sidecar(f"{partial}{ending}", f"{path}{ending}")
    if os.name == "posix":
        _flush(path.parent)


def _swap_folder(partial: Path, path: Path) -> None:
    old = path.rename(partial.with_name("old"))
    try:
        partial.rename(path)
    except BaseException:
        old.rename(path)
        raise


def _replace_sidecar(new: str, old: str) -> None:
    if os.path.isfile(new):
        _flush(Path(new))
        os.replace(new, old)
    elif os.path.isfile(old):
        os.remove(old)


def _flush_tree(root: Path) -> None:
    """Some file systems report a full disk or quota only now."""
    for path in (root, *root.rglob("*")):
        if path.is_file() or os.name == "posix":
            _flush(path)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot flush a folder.
        if not (path.is_dir() and error.errno in (errno.EINVAL, errno.ENOTSUP)):
            raise
    finally:
        os.close(descriptor)
