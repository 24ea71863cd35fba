"""CAN: any python-can interface or log, decoded with any DBC file."""

from .driver import CanDriver

__all__ = ["CanDriver"]
