"""Keeps pickles loading that name a module which has since moved.

Each old path is given a module that finds a class by its stored name, wherever it now is.
"""

import sys
import types

from smcjax._storage.classes import stored_name

# The modules of earlier releases that have lost a class which a user could pickle.
_OLD_PATHS = {
    "smcjax": "_derivatives",
    "smcjax._model": "data",
    "smcjax.batch": "_checkpoint _encoding",
    "smcjax.estimation": "_fit_result _iterated_result _pmmh_chains _posterior _profile "
    "_recursive _recursive_step _temper",
    "smcjax.filters": "_accept_reject _accept_reject_envelopes _grid _grid_cells _kalman "
    "_particle _status",
    "smcjax.estimation._mle": "result",
    "smcjax.estimation._augmented": "carrier",
}


def _find(name: str) -> type:
    for path, module in list(sys.modules.items()):
        if path.startswith("smcjax.") and not name.startswith("__"):
            for value in list(vars(module).values()):
                is_own_class = isinstance(value, type) and value.__module__ == path
                if is_own_class and stored_name(value) == name:
                    return value
    raise AttributeError(f"smcjax has no class {name}.")


def serve_old_paths() -> None:
    """Adds the old paths to `sys.modules`. Call it once the whole package is imported."""
    for package, names in _OLD_PATHS.items():
        for path in (f"{package}.{name}" for name in names.split()):
            module = sys.modules.setdefault(path, types.ModuleType(path))
            vars(module)["__getattr__"] = _find
