"""Serves the live page, the JSON routes and the Prometheus metrics."""

from bms_service.outputs.http.output import HttpOutput

__all__ = ["HttpOutput"]
