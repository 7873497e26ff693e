"""Other names by which readers look for an area, such as postcodes and towns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core import limits
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.formula.language import parse_formula
from sdalgcp_dask.inputs.tables.ids import find_ids, id_text
from sdalgcp_dask.inputs.tables.reading import open_table
from sdalgcp_dask.inputs.tables.table import looks_numeric, table_keys
from sdalgcp_dask.outputs.atlas.packing import packed, packed_integers

_MOST_PLACES = 3_000_000
_SAMPLED = 1000  # rows, by which a column is judged


def read_places(source: Any, fits: Sequence[FitData]) -> pd.DataFrame:
    """Each ``name``, with an area's ``code`` as the page has it. A town has a row for each of its areas."""
    known = pd.Index(np.concatenate([fit.ids.astype(object) for fit in fits])).unique()
    id = fits[0].facts["reading"]["id"]
    frame, id = _open(source, id)
    if id not in frame:
        id = max(frame, key=lambda name: (find_ids(frame[name], known, "places") >= 0).sum())
    responses = [parse_formula(fit.facts["formula"]).response for fit in fits]
    others = [name for name in frame if name != id]
    # Beside the names, a column of numbers may be coordinates, or counts that must not be published.
    named = [name for name in others if len(others) == 1 or not all(map(looks_numeric, _sample(frame[name])))]
    named = [name for name in named if name not in responses]
    if not named:
        raise InputError(f"places needs one column of ids and one of names, but has {first_few(frame)}.")
    area = find_ids(frame[id], known, "places")
    if (area < 0).all():
        raise InputError(f"No column of places holds the ids of the areas, such as {first_few(known)}.")
    if unused := [name for name in frame if name not in (id, *named)]:
        Notes().add(
            f"These columns of places hold numbers, and are left out: {first_few(unused)}. Codes that are numbers can "
            "be searched only if the table has just one column of names."
        )
    if (area < 0).any():
        Notes().add(f"{(area < 0).sum():,} places are in no area, and are left out: {first_few(frame[id][area < 0])}.")
    codes = np.array(list(map(str, known)), object)[area]
    rows = pd.concat(pd.DataFrame({"name": frame[name].to_numpy(object), "code": codes})[area >= 0] for name in named)
    rows = rows.dropna().drop_duplicates()
    limits.require_at_most(len(rows), _MOST_PLACES, "places in an atlas", "Give postcode sectors or towns.")
    rows["name"] = [" ".join(id_text(name).split()) for name in rows["name"]]
    return rows[rows["name"] != ""].drop_duplicates().sort_values(["name", "code"])


def _sample(column: pd.Series) -> list[str]:
    return [text for text in map(id_text, column.dropna()[:_SAMPLED]) if text]


def _open(source: Any, id: str | None) -> tuple[pd.DataFrame, str | None]:
    """The table, and the name that its column of ids may have."""
    if isinstance(source, pd.Series) or (isinstance(source, Mapping) and "path" not in source):
        return pd.DataFrame(list(source.items()), columns=["name", "id"]).explode("id", ignore_index=True), "id"
    keys = table_keys(source, "places")
    if keys.where:
        raise InputError("places takes a whole table, and no 'where'. Places outside the map are left out anyway.")
    frame = open_table(keys, list(filter(None, [keys.id or id])), "places", Notes()).frame
    frame = frame.reset_index(drop=not any(frame.index.names)).select_dtypes(exclude="geometry")
    return frame, keys.id or id


def pack_places(places: pd.DataFrame) -> dict[str, object]:
    """As ``matching.js`` reads them: each name once, with a run of areas."""
    name, names = pd.factorize(places["name"])
    area, codes = pd.factorize(places["code"])
    return {
        "names": packed("\n".join(names).encode()),
        "ends": packed_integers(np.bincount(name)),
        "areas": packed_integers(np.diff(area, prepend=0)),
        "codes": list(codes),
    }
