"""What `Equations` imply: enclosures of a step, tubes under a backup, and the constants' set."""
