"""What a workflow can write. Each module declares its outputs when it is imported."""

from sdalgcp_dask.cli.kinds import answers, effects, forecasts, pages, tables  # noqa: F401
