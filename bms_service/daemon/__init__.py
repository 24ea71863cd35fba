"""The daemon: feeds each pack's samples through its pipeline, keeps its state, and supervises drivers and outputs."""
