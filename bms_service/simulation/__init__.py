"""A simulated series pack with its sensors and loads. Seeded, with no I/O and no clock."""
