"""Opens a saved prior, with the code of the project that it lies in."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from neurosee.base.archive import Arrays, complete
from neurosee.base.importing import resolve
from neurosee.errors import InputError, StorageError
from neurosee.storage.migrations.priors import read_prior
from neurosee.storage.places import Place
from neurosee.system.prior import KINDS, PRIOR_FILE, Prior


def load_prior(folder: str | Path, **functions: Callable[..., Any]) -> Prior:
    """A saved prior. Keyword arguments, such as `model=`, stand in for the functions that it names."""
    functions = {name: function for name, function in functions.items() if function is not None}
    meta, arrays = located_prior(Path(folder), set(functions))
    with complete(path := Path(folder) / PRIOR_FILE):
        if meta["kind"] not in KINDS:
            raise StorageError(f"{path} holds a prior of the unknown kind {meta['kind']!r}")
        if extra := functions.keys() - meta["functions"].keys() - ({"model"} if _robot(meta["settings"]) else set()):
            raise InputError(f"the prior in {folder} has no function called {min(extra)}")
        for name, import_name in meta["functions"].items():
            if name not in functions and import_name is None:
                raise InputError(f"the {name} of the prior in {folder} has no importable name: pass {name}=...")
            if name not in functions:
                functions[name] = resolve(import_name, meta["files"].get(import_name.rpartition(":")[0]))
        prior = KINDS[meta["kind"]]._assemble(meta["settings"], arrays, functions)
        prior.remarks, prior.needed_noise = tuple(meta["remarks"]), tuple(meta["needed_noise"])
    return prior


def located_prior(folder: Path, given: set[str]) -> tuple[dict[str, Any], Arrays]:
    """Its content, with each file named as it lies now; but for those of the functions that are `given`."""
    meta, arrays = read_prior(folder)
    with complete(folder / PRIOR_FILE):
        place = Place(folder, meta["folder"])
        wanted = {name: each for name, each in meta["functions"].items() if each and name not in given}
        meta["functions"] |= {name: place.code(import_name) for name, import_name in wanted.items()}
        modules = {import_name.rpartition(":")[0] for import_name in wanted.values()} & meta["files"].keys()
        files = {module: place.file(meta["files"][module]) for module in modules}
        meta["files"] = {module: str(file) for module, file in files.items() if file.is_absolute() and file.is_file()}
        if "model" not in given and (robot := _robot(meta["settings"])):
            robot["path"] = str(place.file(robot["path"]))
    return meta, arrays


def _robot(fields: dict[str, Any]) -> dict[str, Any] | None:
    """The arguments of the `Robot` that is its model, or that of the prior which it was fitted on."""
    return _robot(fields["base"][1]) if "base" in fields else fields.get("robot")
