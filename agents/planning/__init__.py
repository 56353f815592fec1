"""Value iteration, its tasks, and when to plan. All of it only steers.

By default the safe set grows the moment a support becomes known. `path-ase` plans again at once,
and the other agents within 30 steps, or up to 60 in a world of over 15,000 pairs. On its way to
practice, it keeps its plan through first tries that the rest of that way does not rest on. All plan
again when some class of pairs has half as many samples again, which they check at gaps of 1/24 of
their age. With `replan_every=n`, the safe set and the plan change every n steps, as in the paper.

Value iteration stops on a relative tolerance, 0.1% of the loss from one wasted step (2% for routes
to practice and for plans without optimism), so far goals are not lost. Values are measured from the
reward of a typical step. Where steps pay unevenly, all tolerances are 10⁻⁹ of those, so that a fee
of 10⁶ does not hide a prize of 10⁻³. A `PlanningWarning` reports either of its limits: 10,000
sweeps, or values below 10⁻³⁰⁰, which is about 6,500 steps at γ = 0.9. Neither bears on safety.

A safe agent gives up, for a while, on what an episode is too short for. A *try* is an episode that
is cut off, or 50 + 2×(certified states)/τ steps of practice. After four tries in a row that teach
nothing and reach no goal, it sets aside the practice that it could not get to, or the states that
lie beyond the limit.
"""
