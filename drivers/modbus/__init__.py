"""Modbus: the link, register maps, and the driver for BMSs."""
