from .analysis.frames import to_geodataframe as to_geodataframe
from .analysis.frames import to_xvec as to_xvec
from .api.atlases import atlas as atlas
from .api.comparison import compare as compare
from .api.double_integral import candidate_points as candidate_points
from .api.double_integral import correlation as correlation
from .api.fitted.fit import Fit as Fit
from .api.fitting import fit as fit
from .api.kriging import Kriging as Kriging
from .api.kriging import krige as krige
from .api.many.each import fit_each as fit_each
from .api.many.each import open_each as open_each
from .api.point_pattern import fit_points as fit_points
from .api.point_pattern import partition as partition
from .api.stored_fits import open_fit as open_fit
from .errors import ClusterError as ClusterError
from .errors import FitWarning as FitWarning
from .errors import InputError as InputError
from .errors import StoreError as StoreError
from .errors import StoreOutageError as StoreOutageError
from .outputs.plots.residuals import plot_residuals as plot_residuals
from .simulation.studies import Simulation as Simulation
from .simulation.studies import Truth as Truth
from .simulation.studies import simulate as simulate
from .spec.control import Control as Control
from .spec.priors import Priors as Priors

__version__: str
