"""The OPC UA client. `settings`, `node_ids` and the certificate modules do not import asyncua."""
