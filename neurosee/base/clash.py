"""An unrelated package on PyPI also imports as `exact`. If it has taken the place of ours, say so."""

import importlib
from importlib.util import find_spec

try:
    _ours = getattr(importlib.import_module("exact"), "SHIPPED_WITH", None) == "neurosee"
except ImportError as error:
    if not (error.name or "exact").startswith("exact"):  # one of our own dependencies is missing
        raise
    _ours = False

if not _ours:
    _spec = find_spec("exact")
    raise ImportError(
        f"`import exact` finds {_spec.origin if _spec else 'nothing'}, not the solver that ships with neurosee. "
        "An unrelated package on PyPI has the same name: run `pip uninstall exact` and install neurosee again, "
        "or keep the two in separate environments."
    )
