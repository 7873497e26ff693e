"""The correlations between outcomes or levels."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from sdalgcp_dask.outputs.plots.curves import BLUE, ORANGE, NewFigure

_KINDS = {"field": BLUE, "nugget": ORANGE, "total": "0.2"}
_MOST_IN_PAIRS = 6  # labels, beyond which their pairs are too many to list


def plot_correlations(correlations: xr.Dataset, ax: Axes | None, new_figure: NewFigure) -> Axes:
    """Each pair's intervals or, for many labels such as ages, the total's matrix."""
    labels = [str(label) for label in correlations["other"].to_numpy()]
    pairs = np.triu_indices(len(labels), 1)
    is_list = len(labels) <= _MOST_IN_PAIRS
    height = 1.4 + 0.5 * len(pairs[0]) if is_list else 5.5
    ax = ax or new_figure(figsize=(6.5, height), layout="constrained", dpi=130).subplots()
    if not is_list:
        image = ax.imshow(correlations["total"], cmap="RdBu_r", vmin=-1, vmax=1)
        ax.set_xticks(range(len(labels)), labels, rotation=90, parse_math=False)
        ax.set_yticks(range(len(labels)), labels, parse_math=False)
        ax.figure.colorbar(image, ax=ax, label="correlation of the maps")
        return ax
    places = np.arange(len(pairs[0]))
    for shift, (kind, colour) in zip((-0.2, 0, 0.2), _KINDS.items(), strict=True):
        estimate, lower, upper = (correlations[kind + end].to_numpy()[pairs] for end in ("", "_lower", "_upper"))
        if not np.isnan(estimate).all():
            ax.hlines(places + shift, lower, upper, colour)
            ax.plot(estimate, places + shift, "o", color=colour, markersize=4, label=kind)
    ax.set_yticks(
        places, [f"{labels[one]} and {labels[other]}" for one, other in zip(*pairs, strict=True)], parse_math=False
    )
    ax.axvline(0, color="0.4", linestyle=":")
    ax.set(xlim=(-1, 1), ylim=(len(places) - 0.5, -0.5), xlabel="correlation, with its 95% interval")
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
