"""From what a user gives as ``store`` to its files."""

import os
import re
import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from sdalgcp_dask.errors import InputError, StoreError, without_credentials
from sdalgcp_dask.store.storage import Files, Folder, is_url


def files_at(source: object, options: Mapping[str, Any] | None = None) -> Files:
    """Nothing is written, and no connection is made."""
    check_options(options, source)
    if isinstance(source, str | os.PathLike):
        source = _normalise(os.fspath(source))
    if not isinstance(source, str):
        return _of_zarr_store(source)
    if not is_url(source) and not zipfile.is_zipfile(source):
        return Folder(source)
    from sdalgcp_dask.store.zarr_files import ZarrFiles

    return ZarrFiles(source, options) if is_url(source) else ZarrFiles.of_zip(source)


def check_options(options: object, source: object) -> None:
    # The messages never show the options, which hold credentials.
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"storage_options must be a mapping of names to values, not a {type(options).__name__}.")
    if options and not is_url(source):
        raise InputError("storage_options go with a store that is given as a URL, such as 's3://bucket/study.zarr'.")


def _normalise(text: str) -> str:
    if not text.strip() or "\0" in text:
        raise InputError(f"store must be a path, a URL or a Zarr store, not {text!r}.")
    if chain := re.fullmatch(r"dir(?:://(.*?))?::(.+)", text):
        # Zarr cannot open fsspec's DirFileSystem, which only joins two paths.
        return _normalise(f"{chain[2].rstrip('/')}/{chain[1] or ''}")
    if local := re.fullmatch(r"(?:file|local):(?://localhost(?=/)|//|(?=/))(.*)", text):
        text = local[1] if os.path.exists(local[1]) else unquote(local[1])
    if not is_url(text):
        # Workers have working directories of their own.
        return str(Path(os.path.expanduser(text)).absolute())
    if without_credentials(text) != text:
        raise InputError(
            "The store's URL holds credentials or a query, which would reach logs. "
            "Give credentials in storage_options or in the environment."
        )
    return text if text.endswith("://") else text.rstrip("/")


def _of_zarr_store(source: object) -> Files:
    # Whoever holds a Zarr store has imported Zarr.
    zarr = sys.modules.get("zarr")
    if zarr is None or not isinstance(source, zarr.abc.store.Store):
        advice = " Give the session's .store." if type(source).__module__.startswith("icechunk") else ""
        advice = " Wrap it in zarr.storage.ObjectStore." if type(source).__module__.startswith("obstore") else advice
        raise InputError(f"store must be a path, a URL or a Zarr store, not a {type(source).__name__}.{advice}")
    from sdalgcp_dask.store.zarr_files import ZarrFiles, folder_behind

    if type(source) in (zarr.storage.LocalStore, zarr.storage.FsspecStore) and (path := folder_behind(source)):
        return Folder(path, source.read_only)
    if not source.read_only and not (source.supports_deletes and source.supports_listing):
        raise StoreError(
            f"A {type(source).__name__} cannot replace or list its files, so it can only be read: open it read-only. "
            "Fit into a folder, and archive that afterwards."
        )
    if type(source) is zarr.storage.ZipStore:
        if not zipfile.is_zipfile(source.path):
            raise StoreError(f"There is no zip archive at {source.path}.")
        return ZarrFiles.of_zip(str(source.path.absolute()))
    return ZarrFiles(source)
