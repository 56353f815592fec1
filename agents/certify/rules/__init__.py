"""The certifier for `Rules`: effects ruled out by counting, and a bound on each episode's risk."""
