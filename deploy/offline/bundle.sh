#!/bin/sh
# On a machine with a package registry: fill a new FOLDER with all that install.sh needs.
# The wheels suit this machine's system, processor and Python version.
# With --agent it holds only what the running agent needs, and with --isope scipy as well.
set -eu
kind=complete
case ${1-} in --agent | --isope) kind=${1#--} && shift ;; esac
[ $# -eq 1 ] || { echo "usage: $0 [--agent | --isope] FOLDER" >&2; exit 2; }
[ ! -e "$1" ] || { echo "$1 exists already. Name a new folder." >&2; exit 2; }
here=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"${PYTHON:-python3}" -m venv "$scratch/tools"
wheels() { "$scratch/tools/bin/pip" wheel --quiet --wheel-dir "$scratch/bundle/wheels" "$@"; }
if [ $kind = complete ]; then
    wheels "$here/../.."
else
    wheels -r "$here/../agent-requirements.txt" $([ $kind = agent ] || echo scipy)
    wheels --no-deps "$here/../.."
fi
cp "$here/install.sh" "$scratch/bundle/"
cp -R "$here/../systemd" "$here/../prometheus" "$here/../grafana" "$scratch/bundle/"
(cd "$scratch/bundle" && sha256sum wheels/*.whl > SHA256SUMS)
mkdir -p "$(dirname "$1")"
mv "$scratch/bundle" "$1"
echo "Carry $1 to the plant, and run there: sh install.sh /opt/selfopt"
