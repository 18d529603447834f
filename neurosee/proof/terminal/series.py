"""The next state from a box about the rest, by the model's Taylor series."""

from functools import cached_property

import casadi
import numpy as np

from neurosee.sets.affine import Zonotopes
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.tape import Tape
from neurosee.sets.taylor import Polynomials, polynomials
from neurosee.system.function import Function

_SMALLEST = 0.25  # share of the room
_FINE = 0.05  # of a step's other errors: a series that leaves less serves every box inside its own
_HALVINGS = 4  # of the parameters' region, at most
_CURVED_TERMS = 8  # for each state, keep their directions. The rest go into a box


class Series:
    """`room` is the largest box about the pair `rest`, and `error` is a step's other errors."""

    def __init__(
        self, model: Function, region: ParameterSet, rest: np.ndarray, room: np.ndarray, error: np.ndarray
    ) -> None:
        self._rest, self._room, self._error, self._size = rest, room, error, region.generators.shape[1]
        pair, xi = casadi.SX.sym("pair", len(rest)), casadi.SX.sym("xi", self._size)
        values = casadi.SX(region.centre) + casadi.DM(region.generators.reshape(len(region.centre), self._size)) @ xi
        self._tape = Tape.of(casadi.vertcat(pair, xi), model.expression(casadi.vertcat(pair, values)))
        self._found: dict[tuple[float, ...], dict[tuple[float, ...], _Terms | None]] = {}  # by part, and then by box

    def image(self, half: np.ndarray, offsets: np.ndarray, scale: np.ndarray) -> Zonotopes | None:
        """As `Function.expand`, for the region's pieces at offsets ± scale. Each lies in the part that it is given."""
        width = np.maximum(self._width, scale)
        middles = (2 * np.floor((offsets + 1) / (2 * width)) + 1) * width - 1
        middles = np.where(np.abs(offsets - middles) + scale <= width, middles, offsets)
        images = []
        for rows in np.split(np.arange(len(offsets)), 1 + np.flatnonzero(np.diff(middles, axis=0).any(1))):
            if (terms := self._terms(half, middles[rows[0]], width)) is None:
                return None
            images.append(vars(terms.image(half, (offsets - middles)[rows] / width, scale / width)).values())
        centres, generators, errors = zip(*images, strict=True)
        count = max(part.shape[2] for part in generators)
        generators = tuple(np.pad(part, ((0, 0), (0, 0), (0, count - part.shape[2]))) for part in generators)
        return Zonotopes(*map(np.concatenate, (centres, generators, errors)))

    @cached_property
    def _width(self) -> np.ndarray:
        """Of the parts of the region that have a series each: its error falls with a high power of their size."""

        def error(width: np.ndarray) -> float:
            found = polynomials(self._tape, np.pad(self._rest, (0, self._size)), np.append(self._room / 2, width))
            return np.inf if found is None else float((found.error / self._error).max())

        width = np.ones(self._size)
        least = error(width)
        for _ in range(_HALVINGS if self._size else 0):
            halved = width * (1 - np.eye(self._size) / 2)
            if least <= _FINE or not min(errors := [error(each) for each in halved]) < 0.7 * least:
                break
            width, least = halved[np.argmin(errors)], min(errors)
        return width

    def _terms(self, half: np.ndarray, middle: np.ndarray, width: np.ndarray) -> "_Terms | None":
        known = self._found.setdefault((*middle, *width), {})
        for terms in known.values():
            if terms and (terms.error <= _FINE * self._error).all() and (half <= terms.box).all():
                return terms
        box = self._room * 2 ** np.ceil(np.log2(np.maximum(half / self._room, _SMALLEST)) - 1e-9) * (1 + 1e-8)
        if tuple(box) not in known:
            found = polynomials(self._tape, np.append(self._rest, middle), np.append(box, width))
            known[tuple(box)] = None if found is None else _Terms(found, box, self._error)
        return known[tuple(box)]


class _Terms:
    """A polynomial in d = (pair - rest) / box, whose coefficients are polynomials in ξ."""

    def __init__(self, found: Polynomials, box: np.ndarray, unit: np.ndarray) -> None:
        self.box, self.error, (n, size) = box, found.error, (len(unit), len(box))
        of_pair, row = np.unique(found.powers[:, :size], axis=0, return_inverse=True)
        self._of_xi, column = np.unique(found.powers[:, size:], axis=0, return_inverse=True)
        terms = np.zeros((n, len(of_pair), len(self._of_xi)))
        terms[:, row.ravel(), column.ravel()] = found.terms
        degree = of_pair.sum(1)
        self._straight = terms[:, np.append(0, np.flatnonzero(degree == 1)[::-1])]  # 1, and then each d
        curved = np.flatnonzero((degree > 1) & terms.any((0, 2)))
        curved = curved[np.argsort(-(np.abs(terms[:, curved, 0]).T / unit).sum(1))]
        self._powers, self._kept = of_pair[curved], terms[:, curved[: _CURVED_TERMS * n], 0]
        terms[:, curved[: _CURVED_TERMS * n], 0] = 0
        self._loose = np.abs(terms[:, curved]).sum(2)

    def image(self, half: np.ndarray, offsets: np.ndarray, scale: np.ndarray) -> Zonotopes:
        share, powers = half / self.box, self._of_xi
        straight, sizes = self._straight * np.append(1, share)[:, None], (share**self._powers).prod(1)
        # On a piece, a product of ξs is its value and slope at the middle, and a rest that is largest for ξ > 0.
        at = (offsets[:, None] ** powers).prod(2)
        lowered = np.maximum(powers[:, None] - np.eye(len(scale), dtype=int), 0)
        slopes = powers * scale * (offsets[:, None, None] ** lowered).prod(3)
        rest = ((np.abs(offsets) + scale)[:, None] ** powers).prod(2) - np.abs(at) - np.abs(slopes).sum(2)
        values, by_xi = np.einsum("ndk,pk->pnd", straight, at), straight @ slopes[:, None]
        curved = self._kept * sizes[: self._kept.shape[1]]
        crossed = by_xi[:, :, 1:].reshape(*values.shape[:2], -1)
        generators = values[..., 1:], by_xi[:, :, 0], crossed, np.broadcast_to(curved, (len(at), *curved.shape))
        error = self.error + self._loose @ sizes + np.abs(rest) @ np.abs(straight).sum(1).T
        return Zonotopes(values[..., 0], np.concatenate(generators, 2), error)
