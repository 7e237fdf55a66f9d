#!/bin/sh
# Make a bundle, install from it alone, and run what was installed against its own simulator.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

sh "$here/bundle.sh" "$scratch/bundle"
sh "$scratch/bundle/install.sh" "$scratch/selfopt"
cd "$scratch"
selfopt/bin/pip --isolated check
selfopt/bin/python -I "$here/check_installed.py"
