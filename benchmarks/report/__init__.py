"""Statistics, tables, figures and the page, made from stored trials alone."""
