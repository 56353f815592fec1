"""A task with rewards and no goal is no fault."""

import numpy as np

from ase_gym import check, from_toy_text


def test_a_task_with_no_goal_is_not_called_unsolvable():
    table = {
        state: {0: [(1.0, state, float(state), False)], 1: [(1.0, 1 - state, 0.0, False)]}
        for state in (0, 1)
    }
    env = from_toy_text(
        table, start=0, initial_safe_set=np.ones(2, bool), danger=[False, False], gamma=0.9
    )
    report = check(env)
    assert report.ok and not report.has_goal
    assert "This is a continuing task. The start is worth 9 " in str(report)
    assert "goal" not in str(report).splitlines()[-1]
