"""Options, files and warnings, for all the other folders."""
