"""Long runs and injected faults. The test suite runs each part briefly, and `python -m benchmarks.soak` in full."""
