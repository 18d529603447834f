"""The interface of all priors, and how they are saved."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.archive import Arrays, complete, read_archive, write_archive
from neurosee.base.arrays import batch, same_length
from neurosee.base.importing import reference_to, resolve
from neurosee.errors import InputError, StorageError
from neurosee.system.lipschitz import Lipschitz

PRIOR_FILE = "prior.npz"
Functions = dict[str, Callable[..., Any]]
KINDS: dict[str, type["Prior"]] = {}


class Prior(ABC):
    """Bounds on the next state. A subclass writes `predict`.

    Attributes:
        slope: A bound on |d nominal / d (x, u)|, shape (n, n + m). Proofs about a residual need it.
        coverage: The share of transitions that a statistical prior is calibrated to hold; None for a hard bound.
        lipschitz: A bound on the residual that was estimated with the prior, if the data supported one.
    """

    kind: ClassVar[str | None] = None
    slope: np.ndarray | None = None
    coverage: float | None = None
    lipschitz: Lipschitz | None = None
    sizes: tuple[int | None, int | None] = (None, None)

    def __init_subclass__(cls) -> None:
        if cls.kind is not None:
            KINDS.setdefault(cls.kind, cls)

    @abstractmethod
    def predict(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nominal next state, and the low and high ends of the next state, each (batch, n)."""

    def nominal(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.predict(x, u)[0]

    def bounds(self, x: ArrayLike, u: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """(low, high) of the next state, each (batch, n). An angle continues from `x` and is not wrapped."""
        x, u = batch(x, self.sizes[0], "x"), batch(u, self.sizes[1], "u")
        same_length(x=x, u=u)
        return self.predict(x, u)[1:] if len(x) else (x, x.copy())

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write to `folder`. Functions are saved by name; give `load_prior` those that have none, such as lambdas."""
        path = Path(folder) / PRIOR_FILE
        if path.exists() and not overwrite:
            raise StorageError(f"{folder} already holds a prior: choose another folder, or ask to overwrite it")
        settings, arrays, functions = self._parts()
        names = {name: reference_to(function) for name, function in functions.items()}
        path.parent.mkdir(parents=True, exist_ok=True)
        write_archive(path, {"kind": self.kind, "settings": settings, "functions": names}, arrays)

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        raise InputError(f"a {type(self).__name__} cannot be saved")

    @classmethod
    def _assemble(cls, settings: dict[str, Any], arrays: Arrays, functions: Functions) -> Self:
        arguments: dict[str, Any] = {**settings, **arrays, **functions}
        return cls(**arguments)


def load_prior(folder: str | Path, **functions: Callable[..., Any]) -> Prior:
    """A saved prior. Keyword arguments, such as `model=`, stand in for the functions that it names."""
    path = Path(folder) / PRIOR_FILE
    meta, arrays = read_archive(path)
    with complete(path):
        if meta["kind"] not in KINDS:
            raise StorageError(f"{path} holds a prior of the unknown kind {meta['kind']!r}")
        if extra := functions.keys() - meta["functions"].keys():
            raise InputError(f"the prior in {folder} has no function called {min(extra)}")
        for name, reference in meta["functions"].items():
            if name not in functions and reference is None:
                raise InputError(f"the {name} of the prior in {folder} has no importable name: pass {name}=...")
            functions[name] = functions.get(name) or resolve(reference)
        return KINDS[meta["kind"]]._assemble(meta["settings"], arrays, functions)
