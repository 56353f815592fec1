"""The certifier for `Equations`: a predictive safety filter with set-membership identification.

The steps of its proof in `docs/guarantee.md`, in `ase_gym/tubes/`:

- 1 (tracing and enclosing): `functions.py`, `tracer.py`, `spot_checks.py`, `affine.py`.
- 2 (the constants' set): `samples.py`, `strips.py`, `pieces.py`, `constants.py`.
- 3 (tubes): `tube.py`, `inputs.py`, `ellipsoids.py`.
- 4 (terminal sets): `terminal_sets.py`; which coordinates are free in `backup.py`, and how far in
  `designs.py`.
- 5, 6 (plans, and holding one): `plans.py`; `agents/certify/equations/episode.py`.
"""
