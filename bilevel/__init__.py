"""Strategic storage bidding over an AC market, with open solvers.

The names in `__all__` are the public interface; the submodules are not.
"""

import lazy_loader

__version__ = "0.6.0"

# Each name of __init__.pyi is imported on first use, so that `bilevel --help` waits for no solver.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
