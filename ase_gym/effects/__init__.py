"""What samples say of the effects of `Rules`. The certifier and `check` both count with this."""
