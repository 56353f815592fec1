"""The certifier for a `Prior`: supports, learned by analogy.

The steps of its proof in `docs/guarantee.md`, in `agents/certify/`:

- 1, 2 (carrying outcomes, and classes): `analogies/supports.py`, on the classes of
  `ase_gym/prior/analogy.py` and `translation.py`.
- 3 (counting): n in `analogies/confidence.py`, the counts in `analogies/tally.py`, fresh draws in
  `draws.py`.
- 4 (certainty, and calling a support known): `analogies/evidence.py`; the rounding rule in
  `ase_gym/prior/tabular.py`.
- 5 (growth): `analogies/safe_set.py`, with the searches in `analogies/graph.py`.
- 6 (the gate): `allows` and `allowed` in `analogies/certifier.py`, which `Agent.act` and
  `agents/shield/gate.py` obey.
"""
