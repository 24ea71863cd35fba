"""Runs a recorded log through the pipeline and writes down what it gives."""
