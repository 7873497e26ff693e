"""Disease mapping with the spatially discrete approximation to a log-Gaussian Cox process."""

import lazy_loader

__version__ = "0.2.0"

# The names in __init__.pyi load on first use, so that the command line and the workers start quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
