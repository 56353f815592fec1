"""The certifier for `Equations`: a predictive safety filter with set-membership identification.

The steps of its proof in `docs/guarantee.md` are in these files of `ase_gym/tubes/`:

1. Tracing and enclosing: `functions.py`, `tracer.py`, `operations.py`, `spot_checks.py`,
   `affine.py` and `lines.py`.
2. The constants' set: `samples.py`, `strips.py`, `zonotopes.py`, `narrowing.py` and `constants.py`.
3. Tubes: `tube.py`, `inputs.py` and `ellipsoids.py`.
4. Terminal sets: `terminal_sets.py`. Which coordinates are free is decided in `backup.py`, and how
   far they may move in `designs.py`.
5. Plans: `plans.py`.
6. Holding a plan: `verdicts.py`, and `agents/certify/equations/episode.py`.
"""
