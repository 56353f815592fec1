"""Testing a prior against the environment that it describes."""
