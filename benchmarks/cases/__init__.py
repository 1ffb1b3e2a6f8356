"""Public problems with known answers. Each module names its source and its truth, and holds one class, `Case`."""

import importlib
import pkgutil

from jumpcontrol import Problem

NAMES = [module.name for module in pkgutil.iter_modules(__path__) if module.name not in ("line", "stored")]
# These guide no development.
HELD_OUT = ["distillation"]


def case(name: str) -> Problem:
    """`name` is a module's, or `module.Variant` for another class than `Case`."""
    module, _, variant = name.partition(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), variant or "Case")()
