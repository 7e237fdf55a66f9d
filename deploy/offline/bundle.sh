#!/bin/sh
# On a machine with a package registry: fill a new FOLDER with all that install.sh needs.
# The wheels suit this machine's system, processor and Python version.
set -eu
[ $# -eq 1 ] || { echo "usage: $0 FOLDER" >&2; exit 2; }
[ ! -e "$1" ] || { echo "$1 exists already. Name a new folder." >&2; exit 2; }
here=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"${PYTHON:-python3}" -m venv "$scratch/tools"
"$scratch/tools/bin/pip" wheel --quiet --wheel-dir "$scratch/bundle/wheels" "$here/../.."
cp "$here/install.sh" "$scratch/bundle/"
cp -R "$here/../systemd" "$here/../prometheus" "$here/../grafana" "$scratch/bundle/"
(cd "$scratch/bundle" && sha256sum wheels/*.whl > SHA256SUMS)
mkdir -p "$(dirname "$1")"
mv "$scratch/bundle" "$1"
echo "Carry $1 to the plant, and run there: sh install.sh /opt/selfopt"
