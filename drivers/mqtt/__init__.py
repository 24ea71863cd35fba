"""Readings that another program already publishes over MQTT."""

from .driver import MqttDriver

__all__ = ["MqttDriver"]
