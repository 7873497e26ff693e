"""The methods of a fit that say what its terms do."""

from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.summary import Summary, summarise


class Effects:
    _data: FitData

    def summary(self) -> Summary:
        """Describe the model, the estimates and any warnings.

        Returns
        -------
        str
            Text that shows as it is in a console or a notebook.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.summary().splitlines()[0]
        'Formula: cases ~ x1 + offset(log(pop))'
        """
        return summarise(self._data)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
