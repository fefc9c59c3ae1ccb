# shellcheck shell=bash
# What the scripts share. Source it; it moves to the top of the checkout.

cd "$(dirname "$(realpath "${BASH_SOURCE[0]}")")/.." || exit
PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH:/usr/sbin:/sbin

step() {
    printf '\n== %s\n' "$*"
}

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Runs a command as root, with this PATH and the NEARCACHE_* settings.
as_root() {
    if [ "$(id -u)" -eq 0 ]; then
        "$@"
    else
        command -v sudo >/dev/null || fail "this needs root, and sudo is not installed: $*"
        local name settings=("PATH=$PATH")
        for name in "${!NEARCACHE_@}"; do
            settings+=("$name=${!name}")
        done
        sudo env "${settings[@]}" "$@"
    fi
}

# Builds both programs and the slow link, and prints the folder that holds them.
build_release() {
    cargo build --release --locked --bins --example slow-link >&2 || return
    realpath "${CARGO_TARGET_DIR:-target}/release"
}

# Builds the mount tests and prints their program's path, so that root can run it without cargo.
build_mount_tests() {
    build_release >/dev/null || return
    cargo test --release --locked --test mount --no-run --message-format=json-render-diagnostics |
        sed -n 's|.*"executable":"\([^"]*/deps/mount-[^"]*\)".*|\1|p'
}
