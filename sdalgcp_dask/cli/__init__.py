"""Commands and workflow files."""

from sdalgcp_dask.cli.entry import main

__all__ = ["main"]
