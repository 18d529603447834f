"""The interface of all priors, and how they are saved."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self

import casadi
import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.archive import Arrays, write_archive
from neurosee.base.arrays import batch, magnitudes, same_length, slopes
from neurosee.base.importing import import_name_of, module_file
from neurosee.base.ownership import is_archive, require_ours
from neurosee.base.pickling import Picklable
from neurosee.errors import UNTRUE_BOUND, InputError, StorageError
from neurosee.sets.parallelotope import ParameterSet
from neurosee.system.function import Function
from neurosee.system.integration.discretisation import Integration
from neurosee.system.lipschitz import Lipschitz

PRIOR_FILE = "prior.npz"
Functions = dict[str, Callable[..., Any]]
Ends = tuple[np.ndarray, np.ndarray]  # low and high
# From some pairs, and weights for each, to those times its Jacobian.
Pullback = Callable[[slice, np.ndarray], np.ndarray]
KINDS: dict[str, type["Prior"]] = {}


class Prior(Picklable, ABC):
    """Bounds on the next state. A subclass writes `predict`.

    Attributes:
        slope: A bound on `|d nominal / d (x, u)|`, shape (n, n + m). Proofs need it where there is no trace.
        coverage: The share of transitions that a statistical prior is calibrated to hold; None for a hard bound.
        lipschitz: A bound on the residual that was estimated with the prior, if the data supported one.
        remarks: What its fit found wanting, to pass on where a run comes to nothing.
        region: Where its model's parameters may lie. It has no generators unless they are learned.
        learns: Whether observations narrow that region.
        needed_noise: The sensor's `noise` with which its fit explained the logs, if they refute the stated one.
    """

    kind: ClassVar[str | None] = None
    learns: ClassVar[bool] = False
    region = ParameterSet.box(np.empty(0), np.empty(0))
    slope: np.ndarray | None = None
    coverage: float | None = None
    lipschitz: Lipschitz | None = None
    remarks: tuple[str, ...] = ()
    needed_noise: tuple[float, ...] = ()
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

    def over(self, x: np.ndarray, u: np.ndarray) -> Self:
        """This prior, ready for the domain that these pairs fill. The methods from here to `save` need that."""
        return self

    @property
    def is_one_model(self) -> bool:
        """Whether it is one model of the user's with a half-width about it, and knows no better anywhere."""
        return False

    @property
    def knows_better(self) -> bool:
        """Whether it may put the next state elsewhere than about its model's."""
        return False

    @property
    def underlying(self) -> "Prior":
        """The prior whose model it has: the one that it was fitted on, or else itself."""
        return self

    def within(self, region: ParameterSet) -> Self:
        """This prior, with the parameters that it learns known to lie in `region`."""
        return self

    def widened(self, extra: np.ndarray) -> Self:
        """This prior, with `extra` added to its half-width for each state."""
        raise InputError(f"a {type(self).__name__} cannot be widened")

    def functions(self) -> dict[str, Function]:
        """The user's functions that it traces, by name."""
        return {}

    def jacobian(self, x: np.ndarray, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Of the nominal model, shape (batch, n, n + m). `step` is for finite differences."""
        n = x.shape[1]
        return slopes(lambda z: self.nominal(z[:, :n], z[:, n:]), np.hstack([x, u]), step)

    def pullback(self, x: np.ndarray, u: np.ndarray, step: np.ndarray) -> Pullback:
        """For these pairs. A slope that is not finite counts as zero."""
        jacobian = np.nan_to_num(self.jacobian(x, u, step), posinf=0, neginf=0)
        return lambda rows, weights: (weights[:, None] @ jacobian[rows])[:, 0]

    def favoured(self, x: np.ndarray, u: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """For each pair, the values of the learned parameters, if any, that move its next state most in `direction`."""
        return np.empty((len(x), 0))

    def ends_at(self, x: np.ndarray, u: np.ndarray, values: np.ndarray) -> Ends:
        """The ends of the next state, if those parameters had these values."""
        return self.predict(x, u)[1:]

    def model_ends(self, x: np.ndarray, u: np.ndarray, nominal: np.ndarray | None = None) -> Ends:
        """Bounds on the model that a residual is taken from. `nominal` saves working that out again."""
        nominal = self.nominal(x, u) if nominal is None else nominal
        return nominal, nominal

    def obstacle_to_drift(self, ends: bool) -> str | None:
        """Why `drift` is no bound, if it is none."""
        return f"the prior has no bound over sets: {self._remedy(ends)}" if ends or self.slope is None else None

    def _remedy(self, ends: bool) -> str:
        return self._slope_advice + ", and give the problem `lipschitz`" * ends + f". {UNTRUE_BOUND}"

    @property
    def _slope_advice(self) -> str:
        """How a prior of this kind gets a bound on its model's slope."""
        return "set its `slope`"

    def drift(self, x: np.ndarray, u: np.ndarray, half: np.ndarray, ends: bool) -> np.ndarray:
        """How far `model_ends`, or with `ends` those of `predict`, can move outward within x ± half."""
        assert self.slope is not None and not ends
        n = x.shape[1]
        return np.tile(magnitudes(self.slope, (n, n + u.shape[1]), "the prior's slope")[:, :n] @ half, (len(x), 1))

    def traced_slope(self, low: np.ndarray, high: np.ndarray, ends: bool) -> np.ndarray | None:
        """A bound on the derivatives of the same, for all pairs from `low` to `high`, if the trace gives one."""
        return None

    def signature(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        """Numbers that change when the prior does, and stay the same from release to release."""
        return list(self._as_probed().predict(x, u))

    def _as_probed(self) -> Self:
        """With an `Ode` integrated as its `signature` needs."""
        return self

    def _integration(self) -> Integration | None:
        """That of its model, if it has one."""
        return None

    def _written(self) -> dict[str, Function]:
        """Each of the user's functions in it, as it was written."""
        return {}

    def _offsets(self, pair: casadi.SX) -> tuple[casadi.SX, casadi.SX]:
        """The ends of the next state less the exact model, as a trace. It raises TypeError if it has none."""
        raise TypeError(f"a {type(self).__name__} has no bound over sets")

    def _outputs(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        """What the user's own code gives at this moment, as cheaply as can be."""
        return list(self.predict(x, u))

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write to `folder`. Functions are saved by name; give `load_prior` those that have none, such as lambdas."""
        path = Path(folder) / PRIOR_FILE
        require_ours(path.parent, {PRIOR_FILE: is_prior})
        if path.exists() and not overwrite:
            raise StorageError(f"{folder} already holds a prior: choose another folder, or ask to overwrite it")
        fields, arrays, functions = self._parts()
        names = {name: import_name_of(function) for name, function in functions.items()}
        path.parent.mkdir(parents=True, exist_ok=True)
        found = {"remarks": self.remarks, "needed_noise": self.needed_noise}
        files = {name.rpartition(":")[0]: file for name in names.values() if name and (file := module_file(name))}
        places = {"folder": str(path.parent.resolve()), "files": files}
        write_archive(path, {"kind": self.kind, "settings": fields, "functions": names} | found | places, arrays)

    def _parts(self) -> tuple[dict[str, Any], Arrays, Functions]:
        raise InputError(f"a {type(self).__name__} cannot be saved")

    @classmethod
    def _assemble(cls, fields: dict[str, Any], arrays: Arrays, functions: Functions) -> Self:
        arguments: dict[str, Any] = {**fields, **arrays, **functions}
        return cls(**arguments)


def is_prior(path: Path) -> bool:
    return is_archive(path, "kind", "functions")
