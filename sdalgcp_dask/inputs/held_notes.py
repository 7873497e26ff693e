"""Warnings that are raised later: those of a task, or of one among many fits."""

from sdalgcp_dask.errors import Notes


class HeldNotes(Notes):
    """Keeps warnings without raising them: on a worker nobody would see them, and filters are not safe in threads."""

    def _raise(self, message: str) -> None:
        pass
