"""How many cases a property test tries."""

import os

EXAMPLES = int(os.environ.get("ASE_EXAMPLES", 60))
