"""Where the modules of earlier releases went, for the programs and the pickles that name them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_SAME_NAME = {
    (
        "_core",
        "tensors",
    ): "checks context linalg moments private progress ranks streams tree weights",
    ("_core", "laws"): "densities draws gaussians supports",
    ("_core", "data"): "layout series",
    ("_core", "binding"): "bound simulation probing probing.numbers probing.shapes probing.trial "
    "probing.watcher",
    ("filters", "results"): "checkpoint state",
    ("filters", "engine"): "ledger record",
}
_INDUCTOR = "backend columns noise program runner"
_LOWERING = "events formulas indexing matrices rules shadows special"
MOVED = {
    **{
        f"{old}.{name}": [f"{new}.{name}"]
        for (old, new), names in _SAME_NAME.items()
        for name in names.split()
    },
    **{f"compiler.{name}": [f"compiler.inductor.{name}"] for name in _INDUCTOR.split()},
    **{f"compiler.native.{name}": [f"compiler.lowering.{name}"] for name in _LOWERING.split()},
    "compiler.native": [],
    "compiler.native.lowering": ["compiler.lowering.lowered"],
    "_core": [],
    "_core.data": ["tensors.arrays", "data.reading"],
    "filters.driver": ["engine.run", "results.state"],
    "filters.forecast": ["results.forecast", "engine.forecasting"],
    "filters.loop": ["engine.loop", "engine.step"],
    "filters.move": ["engine.move", "engine.stage"],
    "filters.result": ["results.result", "results.frames"],
    "sample": ["results.sample"],
}
"""Each old module, and those that now hold its names."""

RETIRED = {
    *("_accept", "_adapted", "_draws_per_move", "_handles_gaps", "_lookahead", "_looks_ahead"),
    *("_methods", "_own", "_propose", "_token", "_visible", "_warned"),
}
"""The attributes of pickled filters that no filter has any longer."""


class _Importer:
    """Makes an old module, when one is asked for, out of the names of the new ones."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        known = package == __package__ and old in MOVED
        return ModuleSpec(name, self, is_package=True) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for new in reversed(MOVED[module.__name__.partition(".")[2]]):
            names = vars(importlib.import_module(f".{new}", __package__))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


sys.meta_path.insert(0, _Importer())  # type: ignore[arg-type]
