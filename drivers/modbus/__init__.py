"""Modbus: the link, register maps, and the driver for BMSs."""

from .driver import ModbusDriver

__all__ = ["ModbusDriver"]
