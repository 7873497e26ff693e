"""The files that a workflow writes: where each goes, the checks before the fit, and the writing after it."""

import os
import re
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

from sdalgcp_dask.analysis.protection import check_hide_below
from sdalgcp_dask.api.atlases import protected_fits
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.cli.kinds.kind import IMAGES, KINDS, PAGES, Kind, check_settings
from sdalgcp_dask.cli.own_files import Kept, replacing, require_own
from sdalgcp_dask.cli.workflow_values import ValueReader
from sdalgcp_dask.core.settings import checked, passes
from sdalgcp_dask.errors import ClusterError, InputError
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.tables.spellings import spelling_of
from sdalgcp_dask.outputs.files.destinations import check_destination

_PLACEHOLDER = re.compile(r"\{(name|value)\}")
_HIDING = {"hide_below": Annotated[int, passes(check_hide_below)]}
# Settings that ask for nothing, so that no output need follow them.
_IDLE = {"reference": "overall", "nugget": False, "counts": False}


@dataclass(frozen=True)
class Member:
    """One fit of a workflow: a model, and with ``each`` one value of it."""

    model: str
    label: Hashable  # for people to read
    value: str | None = None  # as it stands in the names of files
    spelling: str | None = None  # of the value, as it stands in titles
    outcomes: tuple[str, ...] = ()  # as they stand in the names of files
    part: int | None = None  # the one of them that a file holds


@dataclass(frozen=True)
class Output:
    key: str
    template: str  # a path, in which {name} and {value} stand for each fit's
    options: Mapping[str, Any]
    hide_below: int

    @property
    def kind(self) -> Kind:
        return KINDS[self.key]

    def files(self, members: Sequence[Member]) -> Iterator[tuple[str, list[Member]]]:
        """Each path, with the fits that it holds."""
        if "{value}" in self.template and any(member.value is None for member in members):
            raise InputError(f"The output {self.key} has {{value}} in its path, which needs each = in every model.")
        is_one_model = len({member.model for member in members}) == 1
        gathered: dict[str, list[Member]] = {}
        for member in members:
            path = self._path(members[0].model if self.kind.compares else member.model, member.value, is_one_model)
            stem, suffix = os.path.splitext(path)
            is_for_one = self.kind.is_for_one or (suffix.lower() in IMAGES and self.key != "correlations")
            if member.outcomes and is_for_one:
                for part, outcome in enumerate(member.outcomes):
                    gathered.setdefault(f"{stem}-{outcome}{suffix}", []).append(replace(member, part=part))
                    if not self.kind.gathers:
                        yield gathered.popitem()
            elif self.kind.gathers:
                gathered.setdefault(path, []).append(member)
            else:
                yield path, [member]
        yield from gathered.items()

    def options_for(self, members: Sequence[Member]) -> Mapping[str, Any]:
        """Those of the file that holds these fits, with the placeholders of its title filled in."""
        if not isinstance(title := self.options.get("title"), str):
            return self.options

        def text(match: re.Match[str]) -> str:
            if match[1] == "value":
                texts = {member.spelling for member in members}
            else:
                texts = {member.model if "{value}" in title else spelling_of(member.label) for member in members}
            if len(texts) > 1 or None in texts:
                raise InputError(f"The title of the output {self.key} has {match[0]}, but its file has no single one.")
            return str(texts.pop())

        return {**self.options, "title": _PLACEHOLDER.sub(text, title)}

    def _path(self, model: str, value: str | None, is_one_model: bool) -> str:
        parts = {"name": model, "value": str(value)}
        if value is not None and "{value}" not in self.template:
            parts["name"] = value if is_one_model else f"{model}-{value}"
        return _PLACEHOLDER.sub(lambda match: parts[match[1]], self.template)


@dataclass
class Faults:
    refusals: list[str] = field(default_factory=list)
    unconverged: list[Hashable] = field(default_factory=list)  # the labels of fits, or of their protected twins


@dataclass(frozen=True)
class Outputs:
    wanted: Sequence[Output]
    inputs: Sequence[str]  # the paths that must not be written to
    overwrite: bool = False  # whether files that no command wrote may be replaced

    def check_paths(self, members: Sequence[Member]) -> None:
        taken = {Path(os.path.realpath(path)) for path in self.inputs}
        above = {folder for path in taken for folder in path.parents}
        for output in self.wanted:
            for given, held in output.files(members):
                path = Path(os.path.realpath(check_destination(given, output.kind.suffixes)))
                if path in above or not taken.isdisjoint((path, *path.parents)):
                    raise InputError(
                        f"The output {output.key} = {path.name} would replace an input, the store or another output. "
                        "With several models or each =, put {name} in the path."
                    )
                if output.key == "comparison" and len({member.value for member in held}) > 1:
                    raise InputError("A comparison is of models of the same counts. Put {value} in its path.")
                output.options_for(held)
                taken.add(path)
                above.update(path.parents)

    def check_files(self, members: Sequence[Member]) -> None:
        """The paths, and what is already there."""
        self.check_paths(members)
        for output in () if self.overwrite else self.wanted:
            for path, _ in output.files(members):
                require_own(Path(path))

    def check_against(self, name: str, request: Request, arguments: Mapping[str, Any]) -> None:
        """Refuse what this model cannot give."""
        for output in self.wanted:
            try:
                followed = {key: value for key, value in output.options.items() if key in output.kind.settings}
                check_settings(followed, request)
                output.kind.check(output.options, request, arguments)
            except InputError as error:
                model = "" if name == "default" else f" of the model {name}"
                raise InputError(f"The output {output.key}{model} cannot be made. {error}") from None

    def write(self, members: Sequence[Member], fits: Mapping[Member, Fit], log: Callable[[str], None]) -> Faults:
        """Write the files of those members that have a fit. One that is refused stops no other."""
        faults = Faults(unconverged=[member.label for member, fit in fits.items() if not fit.converged])
        # All are protected together, since a reader can subtract one file from another.
        published = cache(partial(protected_fits, fits))
        for output in self.wanted:
            for path, held in output.files(members):
                part = held[0].part
                held = [replace(member, part=None) for member in held]
                if not (present := [member for member in held if member in fits]):
                    continue
                missing = [member.label for member in held if member not in fits]
                try:
                    shown = published(output.hide_below)
                    # A fit keeps what its results have needed, such as the outlines. A copy takes that away with it.
                    made = {member.label: copy(shown[member]) for member in present}
                    if part is not None:
                        made = {label: list(fit.outcomes.values())[part] for label, fit in made.items()}
                    source = made if output.kind.gathers else made[held[0].label]
                    faults.unconverged += [label for label, fit in made.items() if not fit.converged]
                    behind = [*(fits[member] for member in present), *made.values()]
                    with replacing(Path(path), behind, missing, self.overwrite):
                        output.kind.write(source, Path(path), **output.options_for(held))
                except ClusterError:
                    raise
                except Kept as reason:
                    print(f"sdalgcp: {reason}", file=sys.stderr)
                except InputError as error:
                    faults.refusals.append(f"{Path(path).name} was not written. {error}")
                else:
                    log(f"Wrote {path}")
        return faults


def read_outputs(reader: ValueReader, given: dict[str, Any]) -> Outputs:
    """An output is a path, a table with a ``path`` and keys of its own, or a list of these."""
    settings = {key: setting for kind in KINDS.values() for key, setting in kind.settings.items()}
    checked(given, dict.fromkeys(KINDS, Any) | settings | _HIDING, "[output]", context=reader)
    wanted = []
    # Pages and comparisons come last, so that they can show held-out scores.
    for key in sorted(
        filter(given.__contains__, KINDS), key=lambda key: (KINDS[key].gathers or key == "report", KINDS[key].compares)
    ):
        entries = given[key] if isinstance(given[key], list) and given[key] else [given[key]]
        wanted += [_read_output(reader, key, entry, given) for entry in entries]
    for key in filter(given.__contains__, settings):
        followers = [name for name, kind in KINDS.items() if key in kind.settings]
        is_used = any(each.key in followers and key in each.options for each in wanted)
        if key != "thresholds" and given[key] != _IDLE.get(key) and not is_used:
            needed = followers if given.keys().isdisjoint(followers) else ["forecast_table"]
            raise InputError(f"{key} in [output] needs {' or '.join(needed)} beside it.")
    return Outputs(wanted, reader.inputs)


def _read_output(reader: ValueReader, key: str, entry: Any, shared: dict[str, Any]) -> Output:
    kind = KINDS[key]
    followed = {**kind.settings, **_HIDING}
    given = {name: shared[name] for name in followed if name in shared}
    given |= entry if isinstance(entry, dict) else {"path": entry}
    options = checked(given, {"path": Any, **followed, **kind.own}, f"the output {key}", ("path", *kind.needs), reader)
    # A page with no forecast has no outbreaks, though the file's thresholds may be meant for another output.
    if kind.suffixes == PAGES and "forecast_table" not in options:
        if isinstance(entry, dict) and "count_thresholds" in entry:
            raise InputError(f"count_thresholds in the output {key} needs forecast_table beside it.")
        options.pop("count_thresholds", None)
    path, hide_below = options.pop("path"), options.pop("hide_below", kind.hide_below)
    return Output(key, reader.path(path, key), options, hide_below)
