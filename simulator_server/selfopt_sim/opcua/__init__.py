"""The simulated DCS on the network: its OPC UA server, and the operator's client."""

NAMESPACE = "urn:selfopt:sim"
APPLICATION_URI = "urn:selfopt:sim:server"
