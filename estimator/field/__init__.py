"""The estimator for real grids and real clocks, of which the paper's SASE is a special case."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
