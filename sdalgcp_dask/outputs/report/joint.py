"""The report's sections on outcomes that were fitted together, on maps that differ by level, and on local slopes."""

from itertools import combinations

import pandas as pd
from matplotlib.figure import Figure

from sdalgcp_dask.analysis.joint import by_level, correlations_of
from sdalgcp_dask.analysis.regional import predict_regions
from sdalgcp_dask.core.limits import OUTCOMES
from sdalgcp_dask.outputs.plots.answers import plot_answer
from sdalgcp_dask.outputs.plots.charts import plot_map
from sdalgcp_dask.outputs.plots.correlations import plot_correlations
from sdalgcp_dask.outputs.report.blocks import Block, Image, Results, Table, Text
from sdalgcp_dask.outputs.words import labelled

_MOST_LEVELS = 25


def correlations(results: Results) -> list[Block]:
    whole = results.fit.whole
    spec = whole.study.spec
    if not (whole.outcomes or spec.vary_by):
        return []
    found = correlations_of(whole)
    each = "outcome" if whole.outcomes else labelled(str(spec.vary_by), results.labels)
    text = (
        f"Each {each} has a map of its own, and draws on the others as far as they are alike. A correlation of 1 means "
        "that two are high in the same areas, beyond the covariates, and 0 that they are unrelated. The field is the "
        "smooth part of a map, and the nugget is what each area has to itself."
    )
    image = Image.around(plot_correlations(found, None, Figure), "Correlations between the maps.")
    labels = found["other"].to_numpy()
    if len(labels) > OUTCOMES:
        return [Text(text), image]
    ends = {"correlation in total": "total", "2.5%": "total_lower", "97.5%": "total_upper"}
    rows = {
        f"{labels[i]} and {labels[j]}": {heading: f"{found[name][i, j]:.2f}" for heading, name in ends.items()}
        for i, j in combinations(range(len(labels)), 2)
    }
    return [Text(text), Table(pd.DataFrame.from_dict(rows, orient="index")), image]


def maps_by_level(results: Results) -> list[Block]:
    fit = results.fit
    if (column := fit.study.spec.vary_by) is None:
        return []
    found = by_level(fit, column, predict_regions)
    risks = found["relative_risk"].isel(time=-1, missing_dims="ignore")
    step = -(-risks.sizes[column] // _MOST_LEVELS)
    caption = f"The relative {results.risk} for each {labelled(column, results.labels)}, against its own overall rate."
    caption += f" One in {step} is shown." * (step > 1)
    return [Image.around(plot_map(fit, risks.isel({column: slice(None, None, step)}), None, Figure), caption)]


def local_slopes(results: Results) -> list[Block]:
    return [
        Image.around(
            plot_answer(results.fit, found, None, Figure),
            f"Each area's own slope of {labelled(column, results.labels)}. The dotted line is their mean.",
        )
        for column, found in results.slopes.items()
    ]
