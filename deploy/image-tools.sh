# shellcheck shell=bash
# Opening a Raspberry Pi image and running its programs. Source this as root, in a private mount namespace.

die() { echo "gridsniff: $*" >&2; exit 2; }

# partition IMAGE N: prints the partition's offset and size in bytes.
partition() {
    local start sectors
    read -r start sectors < <(partx --raw --noheadings --output START,SECTORS --nr "$2" "$1") || return 1
    echo "$((start * 512)) $((sectors * 512))"
}

# in_image ROOT COMMAND...: runs a command inside the mounted image, under qemu on any other processor.
in_image() {
    local root=$1 qemu child
    shift
    # A Pi 4's processor. qemu's default has features that no Pi has, and is slower for them.
    local settings=(PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C.UTF-8 QEMU_CPU=cortex-a72)
    local command=(chroot "$root" /usr/bin/env -i "${settings[@]}" "$@")
    if chroot "$root" /bin/true 2>/dev/null; then
        "${command[@]}"
        return
    fi
    qemu=$(command -v qemu-aarch64-static || command -v qemu-aarch64) || die "run: apt install qemu-user-static"
    # Register qemu in a user namespace of its own (Linux 6.7 or later), which leaves the host's table as it is.
    # The namespace gets every user id, as the installer makes a user.
    local elf='\x7fELF\x02\x01\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x02\x00\xb7\x00'
    local mask='\xff\xff\xff\xff\xff\xff\xff\x00\xff\xff\xff\xff\xff\xff\xff\xff\xfe\xff\xff\xff'
    # shellcheck disable=SC2016
    local register='mount -t binfmt_misc none /proc/sys/fs/binfmt_misc &&
        printf %s "$0" >/proc/sys/fs/binfmt_misc/register && exec "$@"'
    # shellcheck disable=SC2016
    unshare --user --mount sh -c 'until grep -q 0 /proc/self/gid_map; do sleep 0.1; done; exec "$@"' - \
        sh -c "$register" ":arm64:M::$elf:$mask:$qemu:F" "${command[@]}" &
    child=$!
    while [[ $(readlink "/proc/$child/ns/user") == "$(readlink /proc/self/ns/user)" ]]; do sleep 0.05; done
    echo "0 0 65536" >"/proc/$child/uid_map"
    echo "0 0 65536" >"/proc/$child/gid_map"
    wait "$child"
}

# mount_image IMAGE ROOT. The loop device goes when the last mount does.
mount_image() {
    local offset size
    read -r offset size < <(partition "$1" 2)
    mount -t ext4 -o "loop,offset=$offset,sizelimit=$size" "$1" "$2"
    mount -t proc none "$2/proc"
    mount --rbind /dev "$2/dev"
    mount -t tmpfs none "$2/tmp"
}
