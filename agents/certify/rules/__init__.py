"""The certifier for `Rules`: effects ruled out by counting, and a bound on each episode's risk.

The steps of its proof in `docs/proof-rules.md` are in these files:

- Steps 1, 2, 3 and 6, the shares of δ, counting, certainty and intervals:
  `ase_gym/effects/counts.py`. Which samples count is decided in `causes.py` there.
- Step 4, the search and the invariant set: `ase_gym/effects/memories.py`, and `state_graph.py` and
  `invariant_set.py` in `agents/certify/rules/`.
- Step 7, Q and β: `worst_case.py` and `bounds.py` there.
- Steps 5 and 8, the mask, stops and the budget: `episode.py` there, which the episode gate obeys.
"""
