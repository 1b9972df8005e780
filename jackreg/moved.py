"""Module paths of earlier releases, which programs and saved results may still name."""

import importlib
import sys

MOVED = {
    "jackreg.models.location": "jackreg.models.rank_estimates",
    "jackreg.models.partitioned": "jackreg.models.dask_model",
    "jackreg.results.linear_analysis": "jackreg.analysis.kinds.linear_fit",
    "jackreg.results.refit_analysis": "jackreg.analysis.kinds.refitted_fit",
    "jackreg.results.saved": "jackreg.analysis.saved",
}


def forward_old_paths() -> None:
    """Make each old path a second name of its module."""
    for old, new in MOVED.items():
        package, _, name = old.rpartition(".")
        sys.modules[old] = importlib.import_module(new)
        setattr(importlib.import_module(package), name, sys.modules[old])
