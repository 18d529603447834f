"""The searches' settings check themselves, and a heuristic that is off is not used."""

import numpy as np
import pytest

from neurosee.base.memo import remembered
from neurosee.errors import NoFeasibleZoneError
from neurosee.proof.terminal.check import checked_family
from neurosee.proof.terminal.closed_loop import ClosedLoops
from neurosee.proof.terminal.offset_problem import OffsetProblem
from neurosee.synthesis.candidates import Candidate, first_that, results
from neurosee.synthesis.settings import USUAL, DescentSettings, Heuristic, Record, Settings, TrialSettings
from neurosee.synthesis.terminal.finder import find_start
from neurosee.synthesis.terminal.layouts import Layouts, single_equilibrium
from neurosee.synthesis.terminal.search import search_start
from neurosee.synthesis.terminal.shapes import uncut_set
from neurosee.system.lowering import lowered
from tests.systems import short_cart
from tests.worlds import rail


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: TrialSettings(held=1.5), "held cannot be 1.5"),
        (lambda: TrialSettings(steps=2.5), "steps cannot be"),
        (lambda: TrialSettings(margin=np.nan), "margin cannot be"),
        (lambda: DescentSettings(turns=()), "turns cannot be"),
        (lambda: Settings(off=frozenset({"series"})), "takes Heuristics"),
        (lambda: Settings(off=frozenset({Heuristic.EXPANDED, Heuristic.PLAIN})), "needs EXPANDED or PLAIN"),
    ],
)
def test_settings_check_themselves(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_only_candidates_that_apply_and_are_on_are_tried_and_no_more_than_are_needed():
    settings = Settings(off=frozenset({Heuristic.TRIALS}), record=Record())
    candidates = [
        Candidate(Heuristic.FAMILY, False, pytest.fail),
        Candidate(Heuristic.TRIALS, True, pytest.fail),
        Candidate(Heuristic.SERIES, True, lambda: None),
        Candidate(Heuristic.PRODUCTS, True, lambda: 1),
        Candidate(None, True, lambda: 2),
        Candidate(Heuristic.CELL_GUARD, True, pytest.fail),
    ]
    assert first_that(lambda found: found == 2, results(candidates, settings)) == 2
    assert settings.record == Record({Heuristic.TRIALS, Heuristic.SERIES, Heuristic.PRODUCTS}, {Heuristic.PRODUCTS})


def test_where_none_suffices_the_first_is_taken():
    assert first_that(lambda found: found > 2, [0, 1, 2]) == 0


def test_a_switching_backup_has_no_set_without_trials():
    def backup(x):
        return np.where(x[:, :1] + x[:, 1:] > 0.5, -1.0, 1.0)

    system = lowered(short_cart(backup=backup, action_limits=None, actions=[-1, 1]))
    with pytest.raises(NoFeasibleZoneError):
        find_start(system, blame=False, settings=Settings(off=frozenset({Heuristic.TRIALS})))


def test_a_family_is_proved_only_from_a_proved_set_of_its_own_offsets():
    system = lowered(rail())
    layouts = Layouts(system, single_equilibrium(system, (np.zeros(2), np.zeros(1))), USUAL)
    about, other = (OffsetProblem(system, layouts.family(layouts.scale / share, 0, False)) for share in (2, 8))
    own = search_start(about.system, about.equilibrium, any_will_do=True)
    assert checked_family(about, own).proved
    assert not checked_family(other, own).proved
    assert not checked_family(about, uncut_set(ClosedLoops(about.system, about.equilibrium), own.gain)).proved
    assert not about.follows_from(None)


def test_a_result_is_remembered_by_its_object_and_by_the_values_and_shapes_of_its_arguments():
    class Counter:
        calls = 0

        @remembered
        def count(self, array):
            self.calls += 1
            return self.calls

    counter, array = Counter(), np.zeros(2)
    assert [counter.count(each) for each in (array, array.copy(), array[None])] == [1, 1, 2]
    array[0] = 1
    assert counter.count(array) == 3
    assert Counter().count(array) == 1
