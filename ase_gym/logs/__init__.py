"""Reading the logs that users keep, in whatever form. Shields and `check` share this."""
