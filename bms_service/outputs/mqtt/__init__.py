"""Publishes every pack over MQTT, and takes its commands."""

from bms_service.outputs.mqtt.output import MqttOutput

__all__ = ["MqttOutput"]
