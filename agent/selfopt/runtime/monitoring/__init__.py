"""The monitoring port: /metrics, /healthz, /readyz and the status page. It only reads."""

from selfopt.runtime.monitoring.server import monitor

__all__ = ["monitor"]
