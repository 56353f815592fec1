"""The certifier for `Physics`. Its arithmetic is in `ase_gym.cells`, which `check` shares.

The steps of its proof in `docs/guarantee.md`:

- 1, 2 (the tolerance, samples and sweeps): `ase_gym/cells/envelope.py`.
- 3, 4 (successor boxes, and the invariant set): `ase_gym/cells/invariant_set.py`.
- 5 (the mask, and contradictions): `agents/certify/physics/`, which `agents/shield/gate.py` obeys.
"""
