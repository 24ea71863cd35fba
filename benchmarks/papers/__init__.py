"""Repeats the experiments of the five papers, with their methods and with the default estimator."""
