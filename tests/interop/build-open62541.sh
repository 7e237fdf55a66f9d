#!/bin/sh
# Builds open62541/server from server.c, against Debian's open62541 1.4. Nothing is installed.
# Debian 12 lacks the library, so it is unpacked from Debian 13, at the mirror that apt already uses.
set -eu
cd "$(dirname "$0")"
build=$PWD/open62541
mkdir -p "$build/apt/lists/partial" "$build/apt/cache/archives/partial" "$build/apt/none"

if [ ! -d "$build/usr/include/open62541" ]; then
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE) $(COMPONENT)' |
        awk '$2 ~ /^(bookworm|trixie)$/ && $3 == "main" { print $1; exit }')
    keys=/usr/share/keyrings/debian-archive-keyring.gpg
    echo "deb [signed-by=$keys] ${mirror:?apt knows no Debian mirror} trixie main" >"$build/apt/list"
    private_apt() {
        apt-get -qq -o Dir::Etc::SourceList="$build/apt/list" -o Dir::Etc::SourceParts="$build/apt/none" \
            -o Dir::State::Lists="$build/apt/lists" -o Dir::Cache="$build/apt/cache" \
            -o Acquire::Languages=none "$@"
    }
    private_apt update
    (cd "$build/apt" && private_apt download libopen62541-1.4 libopen62541-1.4-dev libmbedcrypto16 libmbedx509-7)
    for package in "$build"/apt/*.deb; do dpkg-deb -x "$package" "$build"; done
fi
rm -r "$build/apt"

libraries=$(dirname "$(find "$build/usr/lib" -name libopen62541.so)")
cc -O1 -o "$build/server" server.c -I "$build/usr/include" -L "$libraries" -lopen62541 \
    -Wl,--disable-new-dtags,-rpath,"$libraries",--allow-shlib-undefined
