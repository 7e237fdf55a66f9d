#!/bin/sh
# Install selfopt into the environment TARGET from the wheels beside this script, with no network.
set -eu
[ $# -eq 1 ] || { echo "usage: $0 TARGET, such as /opt/selfopt" >&2; exit 2; }
here=$(cd "$(dirname "$0")" && pwd)

if ! (cd "$here" && sha256sum --check --quiet SHA256SUMS); then
    echo "$here is damaged or incomplete; nothing was installed. Copy it again." >&2
    exit 1
fi
"${PYTHON:-python3}" -m venv "$1"
# Each wheel by name, so that an upgrade ends with exactly the versions of the bundle.
"$1/bin/pip" --isolated --disable-pip-version-check install --quiet --no-index --force-reinstall \
    --no-deps "$here"/wheels/*.whl
echo "Installed $1/bin/selfopt"
