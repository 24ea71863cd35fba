"""Runs cell tests on an electronic load and a power supply."""
