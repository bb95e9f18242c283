# shellcheck shell=bash disable=SC2154 # dev_cluster.sh sources this file, and sets $dir
# The separate hosts of `dev_cluster.sh up DIR --hosts`.
#
# A host is a set of Linux namespaces, with its own network, name, mounts and processes. All hosts
# share this machine's files. The login host holds a bridge that links the nodes. No link leads out,
# so this machine's own interfaces stay untouched.

declare -A HOST_ADDRESSES=([login]=192.0.2.10 [node1]=192.0.2.1 [node2]=192.0.2.2)

# Prints the id of a host's first process. When that process ends, so does everything on the host.
first_process_of() {
    local parent
    parent=$(pid_of "host-$1") && pgrep --parent "$parent"
}

# Runs a command on a host, in the present working folder. Arguments: the host and the command.
run_on_host() {
    local pid
    pid=$(first_process_of "$1") || fail "there is no running host $1 in $dir"
    nsenter --target "$pid" --net --uts --mount --pid --wdns="$PWD" -- "${@:2}"
}

# Starts a host, and links it to the others. The login host must be started first.
start_host() {
    local name=$1 other
    {
        echo "127.0.0.1 localhost"
        echo "127.0.1.1 $name" # as Debian and Ubuntu have it
        for other in "${!HOST_ADDRESSES[@]}"; do
            [[ $other == "$name" ]] || echo "${HOST_ADDRESSES[$other]} $other"
        done
    } >"$dir/$name.hosts"
    rm -f "$dir/$name.ready"
    # An empty folder hides the wrappers that write_login_wrappers makes for use outside the hosts.
    # shellcheck disable=SC2016
    setsid unshare --net --uts --mount --pid --fork --mount-proc --kill-child bash -ec '
        hostname "$1"
        mount --bind "$0$1.hosts" /etc/hosts
        mount -t tmpfs none "$0login-bin"
        ip link set lo up
        touch "$0$1.ready"
        sleep infinity & wait' "$dir/" "$name" >"$dir/host-$name.log" 2>&1 </dev/null &
    echo $! >"$dir/host-$name.pid"
    retry test -e "$dir/$name.ready"
    if [[ $name == login ]]; then
        run_on_host login ip link add name eth0 type bridge
    else
        run_on_host "$name" ip link add name eth0 type veth peer name "$name"
        run_in_network "$name" ip link set dev "$name" netns "$(first_process_of login)"
        run_on_host login ip link set dev "$name" master eth0 up
    fi
    run_on_host "$name" ip address add "${HOST_ADDRESSES[$name]}/24" dev eth0
    run_on_host "$name" ip link set dev eth0 up
}

# Runs a command in a host's network, but with this machine's process ids.
run_in_network() {
    nsenter --target "$(first_process_of "$1")" --net -- "${@:2}"
}

# Kills every process of a host at once, and removes its link.
stop_host() {
    local pid
    pid=$(first_process_of "$1") || return 0
    kill -KILL "$pid"
    retry test ! -e "/proc/$pid"
    # Linux keeps the link for as long as the host's connections linger.
    [[ $1 == login ]] || ! first_process_of login >/dev/null ||
        run_on_host login ip link delete dev "$1" 2>/dev/null || true
}

# Writes a wrapper for each of Slurm's commands, which runs the command in the login host's network.
write_login_wrappers() {
    local name pid
    pid=$(first_process_of login)
    for name in sacct sacctmgr salloc sbatch scancel scontrol sinfo squeue srun; do
        printf '#!/bin/sh\nexec %q --target %d --net --uts -- %q "$@"\n' \
            "$(command -v nsenter)" "$pid" "$(command -v "$name")" >"$dir/login-bin/$name"
        chmod +x "$dir/login-bin/$name"
    done
}
