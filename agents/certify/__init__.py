"""The trusted core: samples in, safe actions out. It knows no rewards and makes no plans."""
