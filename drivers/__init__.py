"""The built-in drivers. Each is loaded through its entry point, and only when a pack names it."""
