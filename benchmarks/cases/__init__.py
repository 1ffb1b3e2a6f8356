"""Public problems with known answers. Each module names its source and its truth, and holds one class, `Case`."""

import importlib
import pkgutil

from jumpcontrol import Problem

NAMES = [module.name for module in pkgutil.iter_modules(__path__) if module.name != "line"]


def case(name: str) -> Problem:
    return importlib.import_module(f"{__name__}.{name}").Case()
