"""A store behind Zarr's Store interface: fsspec, obstore, Icechunk, memory, a zip, or any other."""

import asyncio
import errno
import os
import re
import zipfile
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import cloudpickle
import tenacity
import zarr
from zarr.abc.store import Store as ZarrStore
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, WrapperStore, ZipStore

from sdalgcp_dask.core.internals import create_file, inside_wrapper, on_zarr_loop, open_zarr_store
from sdalgcp_dask.errors import StoreError, StoreOutageError, without_credentials
from sdalgcp_dask.store.records import METADATA
from sdalgcp_dask.store.storage import Folder

# By name, since each storage library is optional.
_DENIALS = ("PermissionDeniedError", "UnauthenticatedError", "NoCredentialsError", "PartialCredentialsError")
_MISTAKES = ("TypeError", "ValueError", "ParamValidationError", "ProfileNotFound", "BadZipFile")
_PUBLIC_OPTIONS = re.compile(r"endpoint|region|host|profile|project|account_name|addressing_style|signature_version")
_ATTEMPTS = 6
# The options last given for each URL in this process, which an unpickled fit takes its credentials from.
_GIVEN_OPTIONS: dict[str, dict[str, Any]] = {}


class ZarrFiles:
    """The ``Files`` of a Zarr store, or of a URL with its options. Each call is one trip to Zarr's event loop."""

    separator = "/"  # Icechunk takes no other.

    def __init__(self, source: ZarrStore | str, options: Mapping[str, Any] | None = None, prefix: str = "") -> None:
        self._source = source
        self._options = dict(options or {})
        self._prefix = prefix
        self.location = _location_of(source)
        if isinstance(source, str) and self._options != _public(self._options):
            _GIVEN_OPTIONS[source] = self._options

    @classmethod
    def of_zip(cls, path: str) -> "ZarrFiles":
        """An archive of a store's contents, or of its folder."""
        with zipfile.ZipFile(path) as archive:
            roots = [name for name in archive.namelist() if re.fullmatch(r"([^/]+/)?zarr\.json", name)]
        return cls(ZipStore(path, mode="r"), prefix=roots[0].removesuffix(METADATA) if len(roots) == 1 else "")

    def __reduce__(self) -> tuple[Any, ...]:
        return ZarrFiles, (self._source, self._options, self._prefix)

    def reopener(self) -> Callable[[], "ZarrFiles"] | None:
        if isinstance(self._source, ZipStore):
            return partial(ZarrFiles.of_zip, self.location)
        if not isinstance(self._source, str) or "memory://" in self._source:
            return None  # Only a store's own library knows where in it the credentials are.
        return partial(_reopened, self._source, _public(self._options))

    @cached_property
    def _zarr(self) -> ZarrStore:
        async def connect() -> ZarrStore:
            store = self._source
            if isinstance(store, str):
                is_web = store.startswith(("http://", "https://"))
                # Otherwise s3fs asks for the size of every file before it reads it, which doubles the round trips.
                defaults = {"max_concurrency": 1} if store.startswith(("s3://", "s3a://")) else {}
                store = FsspecStore.from_url(store, defaults | self._options, read_only=is_web)
            await open_zarr_store(store)
            return store

        return self._wait(connect())

    @property
    def read_only(self) -> bool:
        store = self._zarr
        # Committing an Icechunk session makes it read-only, which its store does not notice.
        is_committed = getattr(getattr(store, "session", None), "read_only", False)
        return store.read_only or not store.supports_writes or is_committed

    @property
    def takes_index(self) -> bool:
        return self._zarr.supports_consolidated_metadata

    def why_unshared(self) -> str | None:
        if isinstance(self._source, MemoryStore):
            return "it lies in this process's memory"
        if type(self._source).__module__.startswith("icechunk") and not self.read_only:
            return "each worker would write to its own copy of the Icechunk session"
        try:
            cloudpickle.dumps(self)
        except Exception as error:  # A store's own code decides what to raise.
            return f"it cannot be sent to another process ({self._cause(error)})"
        return None

    def create(self) -> None:
        if folder := folder_behind(self._zarr):
            Folder(folder).create()

    def get(self, paths: Sequence[str]) -> list[bytes]:
        prototype = default_buffer_prototype()
        found = self._each(self._zarr.get, [(self._prefix + path, prototype) for path in paths])
        for path, buffer in zip(paths, found, strict=True):
            if buffer is None:
                raise FileNotFoundError(path)
        return [buffer.to_bytes() for buffer in found]

    def names(self, path: str) -> list[str]:
        listed = self._listed(self._zarr.list_dir, (self._prefix + path).rstrip("/"))
        return sorted({name.strip("/") for name in listed} - {""})

    def keys(self, path: str) -> list[str]:
        start = self._prefix + (f"{path}/" if path else "")
        return [key.removeprefix(start) for key in self._listed(self._zarr.list_prefix, start) if key[-1] != "/"]

    def size(self, path: str) -> int:
        async def size_of(key: str) -> int:
            with suppress(FileNotFoundError):
                return await store.getsize(key)
            return 0

        store = self._zarr
        return sum(self._each(size_of, [(self._prefix + f"{path}/{key}".lstrip("/"),) for key in self.keys(path)]))

    def put(self, path: str, content: bytes) -> None:
        self._put_all({path: content})

    @tenacity.retry(
        retry=tenacity.retry_if_exception_type(StoreOutageError),
        wait=tenacity.wait_random_exponential(0.1, 2),
        stop=tenacity.stop_after_attempt(_ATTEMPTS) | tenacity.stop_after_delay(30),
        reraise=True,
    )
    def put_new(self, path: str, content: bytes) -> bool:
        # The reply proves nothing. S3 refuses a write (412) that its own first attempt has made,
        # and 409 means "try again", which some libraries report as "exists". So the file is read back.
        store = self._zarr
        with suppress(FileExistsError):
            if isinstance(store, FsspecStore):
                # Zarr would look and then write, which two runs can both do.
                write: Callable[[], Awaitable[None]] = partial(create_file, store.fs, f"{store.path}/{path}", content)
            else:
                write = partial(store.set_if_not_exists, path, _buffer(content))
            self._wait(self._in_its_folder(path, write))
        try:
            return self.get([path]) == [content]
        except FileNotFoundError:
            raise StoreOutageError(f"The store {self.location} keeps refusing to write {path}. Try again.") from None

    def put_group(self, path: str, batches: Iterable[Mapping[str, bytes]], keep_existing: Callable[[], bool]) -> None:
        if keep_existing():
            return
        for files in batches:
            members = {f"{path}/{name}": content for name, content in files.items() if name != METADATA}
            # Icechunk takes an array's chunks only after its metadata.
            self._put_all({key: content for key, content in members.items() if key.endswith(METADATA)})
            self._put_all({key: content for key, content in members.items() if not key.endswith(METADATA)})
            if METADATA in files:
                self.put(f"{path}/{METADATA}", files[METADATA])

    def delete(self, path: str) -> None:
        self._wait(self._zarr.delete(path))

    def remove(self, path: str) -> None:
        async def delete() -> None:
            # Where the store has folders, a rival can stop one from going. What stays in the end is the rival's.
            for _ in range(_ATTEMPTS):
                try:
                    return await store.delete_dir(path)
                except OSError as error:
                    if not isinstance(error, FileNotFoundError) and error.errno != errno.ENOTEMPTY:
                        raise

        store = self._zarr
        self._forget_listings()
        self._wait(delete())

    def _put_all(self, files: Mapping[str, bytes]) -> None:
        writes = [(path, partial(self._zarr.set, path, _buffer(content))) for path, content in files.items()]
        # A mkdir says that a folder exists if a rival makes it and another removes it.
        self._each(self._in_its_folder, [(*write, FileExistsError) for write in writes])

    async def _in_its_folder(self, path: str, write: Callable[[], Awaitable[Any]], *races: type[OSError]) -> None:
        """Where the store has folders, a file's may be yet to make, or a rival may just have removed it."""
        store = self._zarr
        for _ in range(_ATTEMPTS):
            with suppress(FileNotFoundError, *races):
                return await write()
            if isinstance(store, FsspecStore) and hasattr(store.fs, "sync_fs"):
                folder = f"{store.path}/{path}".rpartition("/")[0]
                await asyncio.to_thread(store.fs.sync_fs.makedirs, folder, exist_ok=True)
        await write()

    def _listed(self, listing: Callable[[str], AsyncIterator[str]], prefix: str) -> list[str]:
        async def collect() -> list[str]:
            return [name async for name in listing(prefix)]

        self._forget_listings()
        with suppress(FileNotFoundError):
            return self._wait(collect())
        return []

    def _forget_listings(self) -> None:
        """fsspec remembers listings, which would hide what other processes have written."""
        if isinstance(self._zarr, FsspecStore):
            self._zarr.fs.invalidate_cache()

    def _each(self, function: Callable[..., Awaitable[Any]], arguments: list[Any]) -> list[Any]:
        places = asyncio.Semaphore(zarr.config.get("async.concurrency") or len(arguments))

        async def one(given: Any) -> Any:
            async with places:
                return await function(*given)

        async def every() -> list[Any]:
            return await asyncio.gather(*map(one, arguments))

        return self._wait(every())

    def _wait(self, work: Any) -> Any:
        try:
            return on_zarr_loop(work)
        except (FileNotFoundError, FileExistsError, MemoryError):
            raise
        except ImportError as error:
            advice = " Install this package with its 's3' extra." if self.location.startswith("s3") else ""
            raise StoreError(f"The store {self.location} needs another library: {error}.{advice}") from None
        except Exception as error:  # Each storage library has its own classes of error.
            cause = self._cause(error)
            if isinstance(error, PermissionError) or type(error).__name__ in _DENIALS:
                raise PermissionError(0, cause) from None
            if isinstance(error, zlib.error) or type(error).__name__ in _MISTAKES:
                raise StoreError(f"The store {self.location} cannot be used ({cause}).") from None
            raise StoreOutageError(
                f"The store {self.location} is out of reach ({cause}). Run again to carry on from what it holds."
            ) from None

    def _cause(self, error: Exception) -> str:
        cause = without_credentials(f"{type(error).__name__}: {error}")
        for secret in _secrets(self._options):
            cause = cause.replace(secret, "***")
        return cause.partition("\n")[0]


def folder_behind(store: ZarrStore) -> str | None:
    """Where a store lies, if that is on a disk."""
    if isinstance(store, WrapperStore):
        return folder_behind(inside_wrapper(store))
    if isinstance(store, FsspecStore):
        return _local_path(store.fs, store.path)
    if isinstance(store, ObjectStore) and type(store.store).__name__ == "LocalStore" and store.store.prefix:
        return os.path.abspath(store.store.prefix)
    return str(store.root.absolute()) if isinstance(store, LocalStore) else None


def _local_path(system: Any, path: str) -> str | None:
    if hasattr(system, "sync_fs"):
        return _local_path(system.sync_fs, path)
    if system.protocol == "dir":
        return _local_path(system.fs, f"{system.path}/{path}")
    if "cache" in str(system.protocol):
        return _local_path(system.fs, path)
    return os.path.abspath(path) if "local" in system.protocol else None


def _buffer(content: bytes) -> Any:
    return default_buffer_prototype().buffer.from_bytes(content)


def _reopened(url: str, public: Mapping[str, Any]) -> ZarrFiles:
    given = _GIVEN_OPTIONS.get(url, {})
    return ZarrFiles(url, given if _public(given) == public else public)


def _public(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are known to hold no secret."""
    public: dict[str, Any] = {}
    for name, value in options.items():
        if isinstance(value, Mapping):
            public[name] = _public(value)
        elif isinstance(value, bool | int | float):
            public[name] = value
        elif isinstance(value, str) and _PUBLIC_OPTIONS.search(str(name)):
            public[name] = without_credentials(value)
    return public


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and not _PUBLIC_OPTIONS.search(str(name)):
            yield value


def _location_of(source: ZarrStore | str) -> str:
    """A store that is not known here is named by its class, since its own text might hold credentials."""
    if isinstance(source, FsspecStore):
        return without_credentials(source.fs.unstrip_protocol(source.path))
    if isinstance(source, ZipStore):
        return str(source.path)
    if isinstance(source, ObjectStore | str):
        return without_credentials(str(source))
    return f"<{type(source).__name__}>"
