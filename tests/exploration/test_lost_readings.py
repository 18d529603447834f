"""A reading that is lost shows nothing, and so no broken pair constraint either."""

import numpy as np
import pytest

from tests.exploration.test_between_episodes import Hardware, by_asking, by_explore, heater, oven

pytestmark = pytest.mark.searches("brief")


class Losing(Hardware):
    lost = ()

    def read(self):
        return super().read() * (np.nan if len(self.commands) in self.lost else 1)


@pytest.mark.slow
@pytest.mark.parametrize("way", [by_explore, by_asking])
def test_a_pair_constraint_is_not_broken_at_a_lost_reading(way, tmp_path):
    hardware = Losing(oven(pair_constraint=lambda x, u: u[:, 0] * x[:, 0] - 0.9), heater, [0.8])
    hardware.lost = 4, 12, 13
    run = way(hardware, tmp_path, 2, audits=2)
    assert np.isnan(run.transitions.successor[:, 0]).sum() == 3
    assert run.summary["violations"] == 0
