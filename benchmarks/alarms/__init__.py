"""False alarms on healthy packs, the delay for each sensor fault, and what the screen costs."""
