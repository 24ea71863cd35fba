"""BMSs with a serial protocol of their own."""

from .driver import SerialDriver

__all__ = ["SerialDriver"]
