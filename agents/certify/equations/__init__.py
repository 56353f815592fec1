"""The certifier for `Equations`: a predictive safety filter with set-membership identification."""
