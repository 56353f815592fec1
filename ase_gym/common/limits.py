"""The limits on input. `docs/limits.md` lists them, and a test holds it to these."""

LAYOUT_STATES, LAYOUT_BYTES = 500_000, 8_000_000
PRIOR_PAIRS, REACH_ENTRIES = 20_000_000, 50_000_000
EFFECTS = 10_000
CELLS, CELL_PAIRS = 4_000_000, 12_000_000
COORDINATES, CONSTANTS, INPUTS, ACTIONS, SCENE, OPERATIONS = 32, 16, 16, 256, 2_000, 20_000
MATRIX_ROWS, SUBSTEPS = 6, 1_000
READINGS, QUEUE = 32, 32
SERIES_ROWS = 1_000_000
COPIES = 1_000_000
COUNTED_ROWS = 20_000_000
CONFIG_BYTES, CONFIG_DEPTH = 250_000_000, 32
COMBINATIONS, TRIALS, STEPS = 100_000, 10_000_000, 100_000_000
# An archive may inflate to this, with so much more for each of its bytes, pairs and steps.
ARCHIVE_BYTES, ARCHIVE_RATIO, ARCHIVE_BYTES_EACH = 64_000_000, 30, 256


def require(what: str, amount: float, unit: str, limit: int) -> None:
    """Refuse an `amount` past its limit, as in "the sweep has 12 trials; the limit is 10"."""
    if amount > limit:
        shown = f"{int(amount):,}" if amount < 10**30 else "over 10^30"
        raise ValueError(f"{what} has {shown} {unit}; the limit is {limit:,}")
