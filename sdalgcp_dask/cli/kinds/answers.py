"""The outputs that answer an agency's questions."""

from pathlib import Path
from typing import Any

from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.cli.kinds.kind import RISKS, STANDARD, output
from sdalgcp_dask.cli.workflow_values import Column, File
from sdalgcp_dask.outputs.files import tables as files
from sdalgcp_dask.outputs.files.tables import TABLE_SUFFIXES


@output(
    "aggregate",
    TABLE_SUFFIXES,
    RISKS | STANDARD | {"aggregate_to": File, "aggregate_id": Column},
    needs=("aggregate_to",),
)
def aggregate(fit: Fit, path: Path, aggregate_to: Any, aggregate_id: str | None = None, **options: Any) -> None:
    files.write_table(fit.aggregate(aggregate_to, id=aggregate_id, **options), path)
