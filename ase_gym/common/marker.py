"""How a shield tells our tabular worlds from a user's, whose attributes may have any names."""


class NumberedWorld:
    """An environment or a vector env of ours, which has `world` and `numbered_states`."""
