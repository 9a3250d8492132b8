"""Modules that pickles name, and that have moved since they were released."""

import importlib
import sys

_MOVED = {
    "drivers.constraint": "constrained.terms",
    "drivers.foreign": "engine.foreign",
    "drivers.lagrangian": "constrained.lagrangian",
    "drivers.stopping": "engine.stopping",
    "drivers.walk": "engine.walk",
}

for _old, _new in _MOVED.items():
    sys.modules[f"jaxopt_fo.{_old}"] = importlib.import_module(f"jaxopt_fo.{_new}")
