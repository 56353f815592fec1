"""The certifier for `Rules`: effects ruled out by counting, and a bound on each episode's risk.

The steps of its proof in `docs/guarantee.md`:

- 1, 2, 3, 6 (shares, counting, certainty and intervals): `ase_gym/effects/counts.py`; which samples
  count in `causes.py`.
- 4 (the search, and the invariant set): `memories.py` there; `state_graph.py` and
  `invariant_set.py` in `agents/certify/rules/`.
- 7 (Q and β): `bounds.py` there.
- 5, 8 (the mask, stops and the budget): `episode.py` there, which `agents/shield/gate.py` obeys.
"""
