"""What earlier releases have stored, in today's form. `tests/stored` has a sample of each."""

import importlib
import sys
from typing import Any

# Pickles name the modules of their classes.
_MOVED_MODULES = {
    "drivers.constraint": "constrained.terms",
    "drivers.foreign": "engine.foreign",
    "drivers.lagrangian": "constrained.lagrangian",
    "drivers.stopping": "engine.stopping",
    "drivers.walk": "engine.walk",
}


def register_moved_modules() -> None:
    """Let pickle find each module under the name that it once had."""
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"jaxopt_fo.{old}"] = importlib.import_module(f"jaxopt_fo.{new}")


def checkpoint_header(header: dict[str, Any]) -> dict[str, Any]:
    """The header of a checkpoint's part, as format 4 has it."""
    version, sweep = header["format"], dict(header["sweep"])
    if version >= 4:
        return header
    for name in ("data", "numbers"):  # format 3 described its functions in other terms
        sweep.pop(name, None)
    sweep |= {"versions": None, "program": None}
    if version == 1:  # it lacks this column, which then stays false
        lanes = sweep["columns"]["status"][1:]
        sweep["columns"] = sweep["columns"] | {"at_floor": ["bool", *lanes]}
    return header | {"sweep": sweep, "run": f"format {version}"}
