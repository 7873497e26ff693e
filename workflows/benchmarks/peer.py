"""England against GPBoost's Poisson Vecchia fit on the centroids, with no nugget, on two threads."""

import multiprocessing
from multiprocessing.connection import Connection
from pathlib import Path

import england
import geopandas as gpd
import numpy as np
from measure import data, measure, report, timed

# The first reaches the maximum. The rest are stopped once they have taken longer than it did.
SETTINGS = {
    "sparse Cholesky, tolerance 1e-8": ("cholesky", {"delta_rel_conv": 1e-8}),
    "sparse Cholesky, tolerance 1e-7": ("cholesky", {"delta_rel_conv": 1e-7}),
    "sparse Cholesky, its default tolerance": ("cholesky", {}),
    "iterative, incomplete Cholesky": ("iterative", {"cg_preconditioner_type": "incomplete_cholesky"}),
}


def gpboost_fit(method: str, params: dict, answer: Connection) -> None:
    import gpboost

    regions = gpd.read_parquet(data(england.REGIONS)).dropna(subset="cases").to_crs(27700)
    elderly = (regions["pop_75_84"] + regions["pop_85_plus"]) / regions["pop"]
    design = np.column_stack([np.ones(len(regions)), regions["IMD_decile"], elderly]).astype(float)
    model = gpboost.GPModel(
        gp_coords=regions.centroid.get_coordinates().to_numpy() / 1000,
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        likelihood="poisson",
        matrix_inversion_method=method,
        num_parallel_threads=2,
    )
    counts = regions["cases"].to_numpy(float)
    offset = np.log(3.0 * regions["pop"].to_numpy(float))
    answer.send("started")
    seconds = timed(model.fit, counts, design, params=params, offset=offset)[0]
    answer.send((seconds, -model.get_current_neg_log_likelihood()))


def within(limit: float | None, method: str, params: dict) -> tuple[float, float] | None:
    """The fit's seconds and log-likelihood, or None if it takes longer than the limit."""
    context = multiprocessing.get_context("spawn")
    inbox, outbox = context.Pipe(duplex=False)
    process = context.Process(target=gpboost_fit, args=(method, params, outbox))
    process.start()
    outbox.close()
    try:
        inbox.recv()
        return inbox.recv() if inbox.poll(limit) else None
    finally:
        process.kill()
        process.join()


def compare(folder: Path) -> None:
    ours = measure(england.fit, folder / "peer.zarr").seconds
    limit = None
    report("England, from file to stored fit", f"{ours:.1f} s")
    for label, settings in SETTINGS.items():
        if (found := within(limit, *settings)) is None:
            text = f"stopped after {limit:.0f} s"
        else:
            limit = limit or found[0]
            text = f"{found[0]:.0f} s, {found[0] / ours:.1f} times ours; log-likelihood {found[1]:,.1f}"
        report(f"GPBoost: {label}", text, "10 times")
