"""The cycle and its edges: OPC UA link, scheduler, journal, metrics, status page."""
