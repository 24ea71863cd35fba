"""Fits a cell profile to test logs: capacity, efficiency, OCV branches and circuits."""
