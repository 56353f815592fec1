"""The agents behind `act` and `observe`.

The paper in `agents/`:

- Algorithm 1, the main loop: `act` and `observe` in `zoo/agent.py`; the policy in `ASE._plan`.
- Algorithm 2, the safe set: `grow` in `certify/analogies/safe_set.py`.
- Algorithm 3, π_goal and Ẑ_unsafe: `ASE._plan`; all outside `plannable` in `planning/frontier.py`.
- Algorithm 4, Z_edge and Z_explore: `ASE._first_unknown`; `teachers` in `evidence.py`.
- Algorithm 5, Z_goal: `visited` in `planning/planner.py`.
- Algorithm 6, T̂ and ε_T by analogy: `transfer` in `tally.py`; `SingleSource` in `confidence.py`.
- The candidate transitions: `Beliefs`, `Regions` and `optimistic_mean` in `planning/values.py`.
- M_goal, M_explore and M_switch: `Planner.goal_task`, `ASE._practise` and `ASE._way_back`.
"""
