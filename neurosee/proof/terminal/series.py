"""The next state from a box about the equilibrium, by a Chebyshev model of the step."""

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from neurosee.sets.affine import Zonotopes
from neurosee.sets.chebyshev import chebyshev_model
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.polynomials import Polynomials, to_chebyshev
from neurosee.system.function import Function

_SMALLEST = 0.25  # share of the room
FINE = 0.05  # of a step's other errors: a series that leaves less serves every box inside its own


class Series:
    """`room` is the largest box about the pair `equilibrium`, and `error` is a step's other errors."""

    def __init__(
        self, model: Function, region: ParameterSet, equilibrium: np.ndarray, room: np.ndarray, error: np.ndarray
    ) -> None:
        self._equilibrium, self._room, self._error = equilibrium, room, error
        self._tape, self._region = model.tape, region
        self._found: dict[tuple[float, ...], dict[tuple[float, ...], _Terms | None]] = {}  # by part, and then by box

    def image(
        self, half: np.ndarray, offsets: np.ndarray, scale: np.ndarray, parts: np.ndarray | float
    ) -> Zonotopes | None:
        """As `Function.expand`, for the region's pieces at offsets ± scale.

        Pieces in one part of the region, of half-width `parts`, share a series. Each lies in the part that it is given.
        """
        width = np.maximum(parts, scale)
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

    def coarseness(self, parts: np.ndarray) -> float:
        """The error of the series of the middle part, over half the room, as a share of a step's other errors."""
        found = self._model(self._room / 2, 0 * parts, parts)
        return np.inf if found is None else float((found.error / self._error).max())

    def _terms(self, half: np.ndarray, middle: np.ndarray, width: np.ndarray) -> "_Terms | None":
        known = self._found.setdefault((*middle, *width), {})
        for terms in known.values():
            if terms and (terms.error <= FINE * self._error).all() and (half <= terms.box).all():
                return terms
        box = self._room * 2 ** np.ceil(np.log2(np.maximum(half / self._room, _SMALLEST)) - 1e-9) * (1 + 1e-8)
        if tuple(box) not in known:
            found = self._model(box, middle, width)
            known[tuple(box)] = None if found is None else _Terms(found, box)
        return known[tuple(box)]

    def _model(self, box: np.ndarray, middle: np.ndarray, width: np.ndarray) -> Polynomials | None:
        values, spans = self._region.pieces(middle, width)
        spans, wanted = block_diag(np.diag(box), spans), FINE / 2.1 * self._error
        found = chebyshev_model(self._tape, np.append(self._equilibrium, values), spans, wanted)
        return None if found is None else found.in_first(spans.shape[1]).trimmed(wanted)


class _Terms:
    """A polynomial in d = (pair - equilibrium) / box, whose coefficients are polynomials in ξ."""

    def __init__(self, found: Polynomials, box: np.ndarray) -> None:
        found = found.in_powers()
        self.box, self.error = box, found.error
        self._of_pair, self._of_xi, self._terms = found.by_groups(len(box))
        self._sizes = np.abs(self._terms)
        degrees, matrix = to_chebyshev(self._of_pair)
        places = np.where(degrees.sum(1) == 1, 1 + degrees.argmax(1), 0)  # 1, and then each d
        curved = degrees.sum(1) > 1
        places[curved] = 1 + len(box) + np.arange(curved.sum())
        order = csr_array(
            (np.ones(len(places)), (np.arange(len(places)), places)), (len(places), 1 + len(box) + curved.sum())
        )
        self._in_chebyshev = matrix @ order

    def image(self, half: np.ndarray, offsets: np.ndarray, scale: np.ndarray) -> Zonotopes:
        """In Chebyshev's basis over the smaller box, the linear part is nearly the best one: d³ is 3/4 d ± 1/4.

        Each curved term is a generator, which keeps how it moves the states together.
        """
        size, powers = len(half), self._of_xi
        sizes = ((half / self.box) ** self._of_pair).prod(1)
        # On a piece, a product of ξs is its value and slope at the middle, and a remainder that is largest for ξ > 0.
        at = (offsets[:, None] ** powers).prod(2)
        lowered = np.maximum(powers[:, None] - np.eye(len(scale), dtype=int), 0)
        slopes = powers * scale * (offsets[:, None, None] ** lowered).prod(3)
        remainder = ((np.abs(offsets) + scale)[:, None] ** powers).prod(2) - np.abs(at) - np.abs(slopes).sum(2)
        # By piece, by state, for the value and then each ξ, and by term.
        terms = (self._terms @ np.concatenate([at[..., None], slopes], 2)[:, None]).mT * sizes
        terms = (terms.reshape(-1, len(sizes)) @ self._in_chebyshev).reshape(*terms.shape[:3], -1)
        values, by_xi = terms[:, :, 0], terms[:, :, 1:]
        crossed = by_xi[..., 1 : 1 + size].reshape(*values.shape[:2], -1)
        generators = values[..., 1 : 1 + size], by_xi[..., 0], crossed, values[..., 1 + size :]
        error = self.error + np.abs(by_xi[..., 1 + size :]).sum((2, 3)) + np.abs(remainder) @ (sizes @ self._sizes).T
        return Zonotopes(values[..., 0], np.concatenate(generators, 2), error)
