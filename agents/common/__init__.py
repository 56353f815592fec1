"""Options, files, warnings and compilation, for all the other folders."""
