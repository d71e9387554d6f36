"""Modules that have moved, under their old names, for earlier programs and pickles."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and those that now hold its names.
_HOMES = {
    "data.tables.plan": ["data.tables.roles"],
    "data.tables.source": ["data.tables.raw"],
    "distributed.alarm": ["distributed.failures"],
    "estimators.arguments": ["fitting.arguments"],
    "estimators.candidates": ["fitting.candidates"],
    "estimators.diagnosis": ["fitting.diagnosis"],
    "estimators.fitted": ["fitting.fitted", "fitting.model_files"],
    "estimators.inputs": ["data.inputs"],
    "estimators.scoring": ["passes.scores"],
    "estimators.storage": ["fitting.storage"],
    "estimators.summary": ["fitting.summary"],
    "reporting.plots.scene": ["reporting.plots.plot_data"],
    "reporting.traits": ["reporting.contrasts"],
    "solvers.data_pass": ["passes.statistics", "passes.chunks", "solvers.em_step"],
    "solvers.problem": ["data.problem"],
    "solvers.recursion": ["solvers.stochastic_em"],
    "solvers.starts.moves": ["solvers.starts.split_merge"],
}
_RENAMED = {
    "Alarm": "FailureWatch",
    "Plan": "ColumnRoles",
    "Recursion": "StochasticEM",
    "Scene": "PlotData",
    "Source": "RawTable",
    "Trait": "Contrast",
    "_Position": "Position",
    "traits": "contrasts",
}


class _OldNames:
    """A finder and loader that comes last, so it sees only imports that would fail."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "admix" and rest in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _HOMES[module.__name__.removeprefix("admix.")]:
            names = vars(import_module(f"admix.{home}"))
            vars(module).update({n: v for n, v in names.items() if not n.startswith("__")})
            vars(module).update({old: names[new] for old, new in _RENAMED.items() if new in names})


def install() -> None:
    sys.meta_path.append(_OldNames())
