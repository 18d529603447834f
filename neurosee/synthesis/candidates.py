"""The loop in which every search tries its candidates."""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

from neurosee.synthesis.settings import Heuristic, Settings

Found = TypeVar("Found")


class Candidate(NamedTuple, Generic[Found]):
    name: Heuristic | None  # None for what the search cannot do without
    applies: bool
    attempt: Callable[[], Found | None]


def results(candidates: Iterable[Candidate[Found]], settings: Settings) -> Iterator[Found]:
    """What each finds, in turn. From a generator, whether one applies may depend on those before it."""
    for name, applies, attempt in candidates:
        if applies and settings.tries(name) and (found := attempt()) is not None:
            settings.keep(name)
            yield found


def first_that(suffices: Callable[[Found], object], found: Iterable[Found]) -> Found | None:
    """If none suffices, the first of all."""
    first = None
    for each in found:
        if suffices(each):
            return each
        first = each if first is None else first
    return first
