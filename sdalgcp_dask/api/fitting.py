"""Fitting counts in regions."""

from __future__ import annotations  # so that help() shows the types by their short names

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.api.stored_fits import fit_into_store
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.settings import keys_of
from sdalgcp_dask.core.sources import Key, NamedRasters, RasterSource, StoreSource, TableSource, VectorSource
from sdalgcp_dask.fitting.job import open_runner
from sdalgcp_dask.inputs.each_value import read_model
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.spec.model import ModelArguments
from sdalgcp_dask.spec.priors import Priors

if TYPE_CHECKING:
    from distributed import Client

# The last member is what a type checker makes of pairs and words in one dictionary.
MarkMeaning: TypeAlias = tuple[int, int] | int | str | Sequence[int | str]


def fit(
    formula: str,
    regions: VectorSource,
    table: TableSource | None = None,
    id: str | None = None,
    time: str | Sequence[str] | None = None,
    rasters: NamedRasters | None = None,
    covariates: Mapping[str, VectorSource] | None = None,
    population: RasterSource | None = None,
    *,
    strata: str | Sequence[str] | None = None,
    outcomes: str | None = None,
    vary_by: str | None = None,
    family: str = "poisson",
    trials: str | None = None,
    kappa: float = 0.5,
    kappa_t: float = 0.5,
    phi: float | Sequence[float] | Floats | None = None,
    nugget: bool | None = None,
    spatial: bool = True,
    persistent: bool | None = None,
    berkson: bool = True,
    tilt_spatial: bool | None = None,
    confounding: str = "none",
    suppressed: tuple[int, int] | Mapping[Key, MarkMeaning] | None = None,
    absent: str | tuple[int, int] | None = None,
    priors: bool | Priors | Mapping[str, object] | None = None,
    control: Control | None = None,
    store: StoreSource | None = None,
    storage_options: Mapping[str, object] | None = None,
    name: str = "default",
    overwrite: bool = False,
    client: Client | None = None,
) -> Fit:
    """Fit SDA-LGCP to counts in regions.

    The package chooses ``nugget``, ``persistent``, ``tilt_spatial`` and ``priors`` unless they are given. With all four
    False, this is the published model by maximum likelihood.

    Parameters
    ----------
    formula : str
        As in ``"cases ~ imd + log(no2) + C(landcover) + offset(log(pop))"``.
    regions : GeoDataFrame, path or mapping
        The polygons: a frame, a vector data cube, or a vector or GeoParquet file. A mapping holds a ``path`` and the
        options for reading it, such as ``layer``.
    table : DataFrame, Dataset, path, mapping or list, optional
        The counts and other columns, if ``regions`` does not hold them. The tables of a list, such as one of cases and
        one of people, are joined on the keys that they share. A mapping holds a ``path`` and any of ``id`` (the table's
        own name for that column), ``sheet``, ``encoding``, ``separator``, ``decimal``, ``time_format``, ``dated``
        (whether a date is its period's ``"start"`` or ``"end"``), ``where`` (the rows to keep), ``unmatched``
        (``"drop"`` for ids with no polygon), ``wide`` (the variable in the columns whose headers are times or strata),
        ``count`` (the column into which a list of cases is counted) and ``as_is`` (columns that are meant as they
        stand, though they look like a slip).
    id : str, optional
        The column that labels the regions and joins ``table`` to them.
    time : str or list of str, optional
        The column of times, for the space-time model; or its parts, as in ``["year", "month"]``.
    rasters : mapping or Dataset, optional
        ``{name: path or DataArray}``. A raster acts on the intensity inside each region. A list or a pattern of files
        makes one raster that varies in time. ``{name: {"distance_to": features}}`` is the distance to the nearest
        point, line or polygon, in the unit of ``phi``.
    covariates : mapping, optional
        ``{name: points or polygons}``, each with a column ``name`` to krige.
    population : DataArray, path or mapping, optional
        A raster of people per cell. It weights each region, and its total is the variable ``population``.
    strata : str or list of str, optional
        Columns, such as age and sex, that divide a region's count into rows. Each combination has a baseline rate of
        its own, and all share the region's field.
    outcomes : str, optional
        A column of diseases, up to ten, to fit together. Each has its own coefficients, and their fields and nuggets
        are correlated. Results gain the dimension ``outcome``.
    vary_by : str, optional
        One of the ``strata``, whose levels each get a map. The maps are correlated, and change smoothly with age.
    family : {"poisson", "negative_binomial", "binomial"}
        The distribution of a count. The negative binomial has the variance ``mu + mu**2 / theta``. The binomial has a
        logit link, and takes ``trials`` in place of an offset.
    trials : str, optional
        For a binomial, the column that says how many could have been cases.
    kappa, kappa_t : float
        The Matern smoothness in space and in time.
    phi : float or sequence of float, optional
        The range. None estimates it, a number fixes it, and a sequence profiles it on that grid.
    nugget : bool, optional
        Whether the model has independent noise, ``tau2``. By default it has if there is a field, unless a negative
        binomial or ``(1 | id)`` already is that noise.
    spatial : bool
        Whether the model has the field.
    persistent : bool, optional
        With ``time``, whether to add a field that is constant in time, ``sigma2_persistent``, beside the one that
        changes. By default there is that field, and also a lasting effect of each region's own, ``tau2_persistent``.
    berkson : bool
        Whether to allow for the uncertainty of kriged covariates.
    tilt_spatial : bool, optional
        Whether to allow for the field's variance inside a region, and to weight its mean by the covariates' intensity.
        By default the first is done, and the second where a raster's effect varies sharply inside regions.
    confounding : {"none", "restricted"}
        ``"restricted"`` gives the coefficients the part of the field that they can explain.
    suppressed : (int, int) or mapping, optional
        The least and greatest count that a mark such as ``*`` stands for. A mapping gives each mark its own meaning:
        such a pair, a number or ``"missing"``.
    absent : {"missing", "zero"} or (int, int), optional
        What a region, time or stratum with no row stands for: an unknown count, no cases, or a count in these bounds.
        By default it is unknown, and a table that seems to leave out its zeros or small counts is refused.
    priors : bool, Priors or mapping, optional
        The priors with which to integrate over the covariance parameters, or False for maximum likelihood. By default
        they are ``Priors()``, unless the model has no variance or ``phi`` is a grid. With priors, ``params`` holds
        posterior medians, SDs and intervals.
    control : Control, optional
        Numerical settings.
    store : path, URL or zarr Store, optional
        Where the tiles and the fit are kept, so that a run can resume. By default a temporary folder.
    storage_options : mapping, optional
        Settings for the file system of a ``store`` that is a URL, such as its endpoint and credentials.
    name : str
        This fit's name in the store.
    overwrite : bool
        Whether to replace a stored fit of this name that came from other inputs.
    client : distributed.Client, optional
        Runs the tasks. By default the active client does, or else local threads.

    Returns
    -------
    Fit
        The estimates, with methods for predictions, checks and maps.

    Raises
    ------
    InputError
        If the input cannot be used. The message names the cause.
    ClusterError
        If the cluster fails. The same call carries on from the tiles in the store.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> regions = sda.simulate(40).regions
    >>> fit = sda.fit("cases ~ x1 + offset(log(pop))", regions, id="id")
    >>> list(fit.params.index)
    ['Intercept', 'x1', 'sigma2', 'phi', 'tau2']
    >>> fit.predict()["relative_risk"].shape
    (40,)
    """
    given = locals()
    model = {key: given[key] for key in keys_of(ModelArguments)}
    runner = open_runner(store, control, client, storage_options)
    sources = "formula", "regions", "table", "id", "time", "rasters", "covariates", "population", "suppressed", "absent"
    request = read_model(**{key: given[key] for key in sources}, **model)
    inputs = ("regions", "table", "id", "time", "strata", "rasters", "covariates", "population")
    return fit_into_store(
        runner, request, name, overwrite, {key: given[key] for key in (*inputs, "suppressed", "absent")}
    )
