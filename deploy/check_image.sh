#!/bin/sh
# Build the image with no daemon and no registry, and control the simulated plant from it.
# Run it as root on Debian, after `make demo`, with the packages buildah and debootstrap.
# TARGET is agent or complete. Any further arguments go to `buildah build`.
set -eu
[ $# -ge 1 ] || { echo "usage: $0 TARGET [BUILD ARGUMENT...]" >&2; exit 2; }
target=$1
shift
top=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export BUILDAH_ISOLATION=chroot
buildah="buildah --root $scratch/storage --runroot $scratch/run --storage-driver vfs"

. /etc/os-release
debootstrap --variant=minbase --include=python3-venv,ca-certificates \
    "$VERSION_CODENAME" base ${MIRROR:+"$MIRROR"} >/dev/null
base=$($buildah from scratch)
$buildah add --quiet "$base" base / >/dev/null
$buildah commit --quiet --rm "$base" base >/dev/null

$buildah build --quiet --pull-never --build-arg BASE=localhost/base --target "$target" \
    --file "$top/deploy/Dockerfile" --tag selfopt "$@" "$top"
$buildah images

install -d -o 10001 -g 10001 work
cd work
"$top/.venv/bin/python" "$top/deploy/check_installed.py" \
    $buildah run --volume "$PWD:/var/lib/selfopt" "$($buildah from --pull-never selfopt)" selfopt
