"""World builders. Each is a function from a layout and options to a `World`."""
