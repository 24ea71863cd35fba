"""Analog inputs of a National Instruments DAQ device, through NI-DAQmx."""

from .driver import NidaqDriver

__all__ = ["NidaqDriver"]
