"""Value iteration, its tasks, and when to plan. All of it only steers."""
