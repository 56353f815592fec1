"""The certifier for `Equations`: a predictive safety filter with set-membership identification.

The steps of its proof in `docs/proof-equations.md` are in these files of `ase_gym/tubes/`:

1. Tracing and enclosing: `functions.py`, `tracer.py`, `keywords.py`, `formulas.py`,
   `operations.py`, `spot_checks.py`, `affine.py`, `lines.py` and `planes.py`.
2. The constants' set: `samples.py`, `strips.py`, `zonotopes.py`, `narrowing.py`, `constants.py` and
   `episode_constants.py`.
3. Tubes: `tube.py`, `stepping.py`, `inputs.py`, `ellipsoids.py`, `margins.py` and `scenes.py`.
4. Terminal sets: `reduced.py`, `terminal_sets.py` and `arrival.py`. Which coordinates are free is
   decided in `backup.py`, how far they may move in `placement.py`, and which states and scenes a
   design holds for in `settings.py`.
5. Plans: `plans.py`.
6. Holding a plan: `verdicts.py`, and `agents/certify/equations/episode.py`.
7. The horizon: the same two files, and `agents/certify/equations/oversight.py`.

Stopping points are in `coasting.py`, `polynomials.py` and `stopping.py`, and contacts in
`contacts.py`. The steps for sensors and a delay are in these:

8. The estimate: `sensing.py`, `estimates.py` and `tracking.py`.
9. Learning: `series.py`, `logged.py`, `linearised.py`, `stretches.py` and `series_constants.py`.
10. The system that tubes follow: `augmented.py` and `observers.py`.
11. Holding a plan: `agents/certify/equations/estimating.py`.

No proof rests on `regulators.py`, `families.py`, `nearest.py`, `constraints.py`, `routes.py`,
`diagnosis.py`, `fits.py` or `log_advice.py`. They only propose and explain.
"""
