"""The certifier for `Physics`. Its arithmetic is in `ase_gym.cells`, which `check` shares.

The steps of its proof in `docs/proof-physics.md` are in these files:

- Steps 1 and 2, the tolerance, samples and sweeps: `ase_gym/cells/axes.py` and `envelope.py`.
- Steps 3 and 4, successor boxes and the invariant set: `labels.py` and `invariant_set.py` there.
- Step 5, the mask and contradictions: `agents/certify/physics/`, which the episode gate obeys.
"""
