"""Scores the default estimator on many cases, and fits its constants with each data set left out in turn."""
