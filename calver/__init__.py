"""Calibration verification: does a calibration method return the right posterior?"""

import sys

import lazy_loader

from calver import moved

__version__ = "0.1.0"

sys.meta_path.append(moved.Redirect())

# The names of __init__.pyi load on first use, so that nobody waits for numba, scikit-learn or
# nutpie without needing them.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name in __all__:
        return _load(name)
    try:
        return moved.attributes_of(__name__)(name)
    except AttributeError as error:
        raise AttributeError(f"{error}; it offers {', '.join(__all__)}") from None
