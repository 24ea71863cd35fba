"""Electronic loads and power supplies, over SCPI or Modbus."""

from .driver import InstrumentDriver

__all__ = ["InstrumentDriver"]
