"""The agents behind `act` and `observe`."""
