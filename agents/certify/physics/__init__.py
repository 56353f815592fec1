"""The certifier for `Physics`. Its arithmetic is in `ase_gym.cells`, which `check` shares."""
