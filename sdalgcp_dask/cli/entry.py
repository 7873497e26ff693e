"""The ``sdalgcp`` command. It imports nothing heavy until a command runs."""

import argparse
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import NoReturn

from sdalgcp_dask import __version__
from sdalgcp_dask.errors import ClusterError, FitWarning, InputError, without_credentials

FAILED = 1
REFUSED = 2
NOT_CONVERGED = 3
INTERRUPTED = 130
_SOURCES = {"workflow": "WORKFLOW.toml", "store": "STORE"}
_CARRY_ON = "Finished work is in the store: run the same command to carry on."


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sdalgcp",
        description="Disease mapping with SDA-LGCP on Dask, xarray and Zarr.",
        epilog="Exit status: 0 done, 1 a machine, cluster or store failed, 2 input refused, 3 a fit did not converge.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, module: str, does: str, source: str = "") -> argparse.ArgumentParser:
        """The command is the function of that name in the module."""
        command = commands.add_parser(name, help=does)
        command.set_defaults(module=f"sdalgcp_dask.cli.{module}")
        if source:
            command.add_argument(source, metavar=_SOURCES[source])
        return command

    demo = add("demo", "commands", "simulate a country, fit it on a local cluster, write maps and an atlas")
    demo.add_argument("--regions", type=_count, default=5000, metavar="N", help="default: 5000")
    demo.add_argument("--out", default="demo", metavar="DIR", help="default: demo")

    run = add("run", "commands", "fit a workflow file's models and write its outputs", "workflow")
    where = run.add_mutually_exclusive_group()
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask scheduler")
    where.add_argument("--scheduler-file", metavar="F", help="use the scheduler that wrote this file")
    where.add_argument("--workers", type=_count, metavar="N", help="start N local worker processes; 0 uses threads")

    plan = add("plan", "planning", "check inputs; print sizes, tasks, memory and disk needed", "workflow")

    status = add("status", "store_commands", "list a store's stages, finished tiles and fits", "store")
    status.add_argument("--json", action="store_true", help="print one JSON object, for other programs")

    prune = add("prune", "store_commands", "remove from a store what no current fit needs", "store")
    prune.add_argument("--dry-run", action="store_true", help="say what would go, and remove nothing")

    report = add("report", "store_commands", "write a stored fit's HTML report", "store")
    report.add_argument("--name", help="the fit, or a value of each =, if the store holds several")
    report.add_argument("--out", required=True, metavar="F")
    report.add_argument("--threshold", type=float, action="append", metavar="T", help="map P(risk > T); may repeat")
    _add_page_options(report)

    atlas = add("atlas", "store_commands", "write an interactive HTML atlas of stored fits", "store")
    atlas.add_argument("--name", action="append", help="a fit, or a set made by each =; may repeat")
    atlas.add_argument("--out", required=True, metavar="F")
    _add_page_options(atlas)
    atlas.add_argument("--period", metavar="TEXT", help="when the cases arose")
    atlas.add_argument("--source", metavar="TEXT", help="whom the data are from")
    atlas.add_argument("--outcome", default="cases", metavar="TEXT", help="what is counted, such as deaths")
    atlas.add_argument("--unit", metavar="TEXT", help="what the exposure counts, such as person-years")
    atlas.add_argument("--per", type=float, metavar="N", help="show rates for N of that unit")
    atlas.add_argument("--groups", metavar="COLUMN", help="larger areas, such as districts, in the regions' file")
    atlas.add_argument("--places", metavar="F", help="a table of ids and other names to search by, such as postcodes")
    atlas.add_argument("--results", nargs="*", metavar="NAME", help="trends, life_expectancy; default: trends, if any")

    files = "replace files that sdalgcp did not write, or that have been changed since"
    run.add_argument("--overwrite", action="store_true", help=f"{files}, and stored fits that came from other inputs")
    plan.add_argument("--overwrite", action="store_true", help="check as for run --overwrite")
    for command in (demo, report, atlas):
        command.add_argument("--overwrite", action="store_true", help=files)
    return parser


def _add_page_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--title", metavar="TEXT")
    command.add_argument("--notes", action="append", metavar="TEXT", help="a paragraph of your own; may repeat")
    command.add_argument("--label", action="append", nargs=2, metavar=("VARIABLE", "TEXT"), help="may repeat")
    command.add_argument("--reference", type=_reference, default="overall", help="overall, expected or a rate")
    command.add_argument("--standard", metavar="NAME", help="esp2013, who2000 or us2000, for a fit with age strata")
    command.add_argument("--hide-below", type=_count, metavar="N", help="default: 5; 0 publishes every count")


def _reference(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _stop(*_: object) -> NoReturn:
    raise KeyboardInterrupt


@contextmanager
def _as_a_command(command: str, owns_process: bool) -> Iterator[None]:
    """Signals, output and warnings as a command wants them. All are put back, since a program may call ``main``."""
    with ExitStack() as stack:
        if owns_process and threading.current_thread() is threading.main_thread():
            # A batch system's notice of the wall time gets the same orderly stop as Ctrl-C.
            handler = signal.signal(signal.SIGTERM, _stop)
            stack.callback(signal.signal, signal.SIGTERM, handler)
        if isinstance(sys.stdout, io.TextIOWrapper):
            stack.callback(sys.stdout.reconfigure, errors=sys.stdout.errors)
            sys.stdout.reconfigure(errors="backslashreplace")
        # Entered before any of the command's threads starts, and left after the last has ended.
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
        if command in ("plan", "demo"):
            warnings.simplefilter("ignore", FitWarning)
        yield


def main(arguments: Sequence[str] | None = None) -> int:
    given = _parser().parse_args(arguments)
    try:
        with _as_a_command(given.command, owns_process=arguments is None):
            return getattr(import_module(given.module), given.command)(given)
    except KeyboardInterrupt:
        return _report(f"Stopped. {_CARRY_ON}", INTERRUPTED)
    except ClusterError as error:
        return _report(str(error), FAILED)
    except InputError as error:
        return _report(str(error), REFUSED)
    except (OSError, MemoryError) as error:
        return _report(f"{str(error) or 'Out of memory'}. {_CARRY_ON}", FAILED)


def _report(message: str, status: int) -> int:
    if os.environ.get("SDALGCP_DEBUG"):
        import traceback

        _say(traceback.format_exc())
    _say(f"sdalgcp: {message}")
    return status


def _say(text: str) -> None:
    print(without_credentials(text), file=sys.stderr)
