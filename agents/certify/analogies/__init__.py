"""The certifier for a `Prior`: supports, learned by analogy.

The steps of its proof in `docs/proof-prior.md` are in these files of `agents/certify/`:

- Steps 1 and 2, carrying outcomes and classes: `analogies/supports.py`. The classes come from
  `ase_gym/prior/analogy.py` and `translation.py`.
- Step 3, counting: n is in `analogies/confidence.py`, the counts are in `analogies/tally.py`, and
  `draws.py` tells which draws are fresh.
- Step 4, certainty and calling a support known: `analogies/evidence.py`. The rule for rounding is
  in `ase_gym/prior/tabular.py`.
- Step 5, growth: `analogies/safe_set.py`, with the searches in `analogies/graph.py`.
- Step 6, the gate: `allows` and `allowed` in `analogies/certifier.py`, which `Agent.act` and the
  episode gate obey.
"""
