"""Disease mapping with the spatially discrete approximation to a log-Gaussian Cox process."""

from importlib import import_module

__version__ = "0.1.0"

# Names load on first use, so that the command line and the workers start quickly.
_HOMES = {
    "Control": "control",
    "Fit": "results.fit",
    "FitWarning": "errors",
    "InputError": "errors",
    "candidate_points": "candidates",
    "compare": "results.comparison",
    "correlation": "correlation_matrix",
    "fit": "fitting",
    "fit_points": "point_pattern",
    "krige": "kriging",
    "open_fit": "results.fit",
    "partition": "partitioning",
    "plot_residuals": "results.residual_plots",
    "simulate": "simulation",
    "to_geodataframe": "results.geodata",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
