"""Arrays that only the driver has, lent to tasks through the store."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage


@contextmanager
def lent(runner: Runner, record: Record) -> Iterator[Stage]:
    """A stage that is removed afterwards, under a key that no other run has. After a failure it is left to a prune."""
    stage = runner.put("lent", uuid.uuid4().hex[:24], 1, lambda _: record)
    yield stage
    runner.store.for_tiles.remove(stage.path)
