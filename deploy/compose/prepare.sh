#!/bin/sh
# Fills the volumes from the Tennessee Eastman example. What is there already stays.
set -eu
[ -e /etc/selfopt/agent.toml ] && exit 0

[ -e /var/lib/selfopt/pki/client.der ] || selfopt certificate /var/lib/selfopt/pki --host agent
mkdir -p /etc/selfopt/trusted
cp /var/lib/selfopt/pki/client.der /etc/selfopt/trusted/agent.der

example=$(mktemp -d)
selfopt init "$example" --case tep
cp "$example/design.json" "$example/run-soc.toml" /etc/selfopt/
sed -e 's|^endpoint = .*|endpoint = "opc.tcp://simulator:4840"|' \
    -e 's|^security = .*|security = "Basic256Sha256"\
certificate = "/var/lib/selfopt/pki/client.der"\
private_key = "/var/lib/selfopt/pki/client.key"\
server_certificate = "simulator.der"|' \
    -e 's|^path = .*|path = "/var/lib/selfopt/journal.db"|' \
    -e 's|^listen = .*|listen = "0.0.0.0:9464"|' \
    "$example/agent.toml" > /etc/selfopt/agent.toml.new
mv /etc/selfopt/agent.toml.new /etc/selfopt/agent.toml
rm -r "$example"
