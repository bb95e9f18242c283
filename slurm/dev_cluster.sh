#!/usr/bin/env bash
# A real two-node Slurm on this machine, for tests and for trying srdbm out.
#
#   slurm/dev_cluster.sh up DIR [--accounting] [--hosts] [POLICY...] && source DIR/env
#   slurm/dev_cluster.sh down DIR
#
# Needs root, and Debian's slurm-wlm and munge. Each node has two CPUs and two pretend GPUs.
# Jobs in the partition "urgent" preempt those in "main" and "graceful".
#
# A POLICY is a line of slurm.conf, such as MaxArraySize=4. It replaces the line that sets the same
# key, or the same partition. --accounting needs slurmdbd and MariaDB, and enforces the
# limits that sacctmgr sets. Only the users root and nobody may then submit.
#
# With SRDBM_TEST_SLURM=24.11, `up` runs that version in place of the installed one. It is fetched
# once, into /var/cache/srdbm-slurm.
#
# All daemons share this machine's loopback interface. With --hosts, which needs iproute2, they run
# on the separate hosts login, node1 and node2 instead, and these commands work too:
#
#   slurm/dev_cluster.sh run DIR HOST COMMAND...    runs a command on a host
#   slurm/dev_cluster.sh disconnect DIR NODE        cuts a node's link; `connect` restores it
#   slurm/dev_cluster.sh crash DIR NODE             kills all of a node; `boot` starts it again
set -euo pipefail
PATH=$PATH:/usr/sbin

SCRIPTS=$(dirname -- "$(realpath -- "$0")")
FETCHED_VERSIONS=/var/cache/srdbm-slurm
NODES=(node1 node2)
DAEMONS=(slurmd-node1 slurmd-node2 slurmctld slurmdbd mariadbd munged)

# shellcheck source=slurm/dev_hosts.sh
source "$SCRIPTS/dev_hosts.sh"

fail() {
    echo "dev_cluster.sh: $*" >&2
    exit 2
}

# A recorded id may since have gone to another process, so its command line must name DIR too.
pid_of() {
    local pid
    pid=$(cat "$dir/$1.pid" 2>/dev/null) || return 1
    grep -qaF -- "$dir/" "/proc/$pid/cmdline" 2>/dev/null && echo "$pid"
}

# Prints four free ports, and holds them until its input closes. They are bound but not listened on,
# so Linux gives them to no other program, while the daemons that name them may still take them.
reserve_ports() {
    python3 -c 'import socket, sys
holders = [socket.socket() for _ in range(4)]
for holder in holders:
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
print(*(holder.getsockname()[1] for holder in holders), flush=True)
sys.stdin.read()'
}

has_hosts() {
    [[ -d $dir/login-bin ]]
}

# Runs a command on the given host if the cluster has separate hosts, and otherwise right here.
on() {
    if has_hosts; then run_on_host "$@"; else "${@:2}"; fi
}

# Prints the name and the address of one of the cluster's hosts.
locate() {
    if has_hosts; then echo "$1 ${HOST_ADDRESSES[$1]}"; else echo "$(hostname -s) 127.0.0.1"; fi
}

# Puts the version of Slurm that SRDBM_TEST_SLURM names on the PATH, unless it is the installed one.
# Sets $fetched to its folder.
choose_version() {
    local version=${SRDBM_TEST_SLURM:-}
    fetched=
    # The `env` file of another cluster may have put that cluster's programs on the PATH.
    PATH=$(tr : '\n' <<<"$PATH" | grep -v -e "^$FETCHED_VERSIONS/" -e '/login-bin$' | paste -sd :)
    [[ $version && $(slurmctld -V 2>/dev/null) != *" $version."* ]] || return 0
    fetched=$FETCHED_VERSIONS/$version
    "$SCRIPTS/fetch_slurm.sh" "$version" "$fetched"
    PATH=$fetched/bin:$PATH
    policies=("PluginDir=$fetched/plugins" "${policies[@]}")
}

write_config() {
    local login node1 node2
    read -ra login < <(locate login)
    read -ra node1 < <(locate node1)
    read -ra node2 < <(locate node2)
    if has_hosts; then
        policies=(SlurmdTimeout=30 "${policies[@]}") # by default, a lost node takes five minutes
    else
        policies=("CommunicationParameters=NoInAddrAny,NoCtldInAddrAny" "${policies[@]}")
    fi
    cat >"$dir/slurm.conf" <<EOF
ClusterName=srdbm-dev
SlurmctldHost=${login[0]}(${login[1]})
SlurmctldPort=$controller
SlurmUser=root
AuthType=auth/munge
CredType=cred/munge
# A requeued job waits until its old credential expires.
AuthInfo=socket=$dir/munge.socket,cred_expire=5
KillWait=10
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool/%n
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd-%n.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
GresTypes=gpu
NodeName=DEFAULT CPUs=2 RealMemory=8000 Gres=gpu:2
NodeName=node1 NodeHostname=${node1[0]} NodeAddr=${node1[1]} Port=$first
NodeName=node2 NodeHostname=${node2[0]} NodeAddr=${node2[1]} Port=$second
PartitionName=DEFAULT Nodes=node1,node2 MaxTime=12:00:00 State=UP
PartitionName=main Default=YES PriorityTier=1
PartitionName=graceful PriorityTier=1 PreemptMode=CANCEL GraceTime=30
PartitionName=urgent PriorityTier=2 PreemptMode=OFF
EOF
    for policy in "${policies[@]}"; do
        key=${policy%%=*}=
        [[ $key != PartitionName= ]] || key="${policy%% *} "
        { awk -v key="$key" 'index($0, key) != 1' "$SLURM_CONF"; echo "$policy"; } >"$dir/new.conf"
        mv "$dir/new.conf" "$SLURM_CONF"
    done
    echo "Name=gpu File=$dir/dev/gpu[0-1]" >"$dir/gres.conf"
    rm -f "$dir/cgroup.conf"
    [[ ! $fetched ]] || echo "CgroupPlugin=disabled" >"$dir/cgroup.conf"
}

write_env() {
    local programs=${fetched:+$fetched/bin:}
    ! has_hosts || programs=$dir/login-bin:$programs
    echo "export SLURM_CONF=$SLURM_CONF"
    echo "export OMP_NUM_THREADS=1" # both nodes share this machine's cores
    [[ ! $programs ]] || echo "export PATH=$programs\$PATH"
}

retry() {
    for _ in {1..240}; do
        ! "$@" >/dev/null 2>&1 || return 0
        sleep 0.25
    done
    fail "no success with: $*; see the logs in $dir"
}

start_accounting() {
    # A starting MariaDB deletes the temporary tables of any other that shares its tmpdir.
    local database=(--no-defaults --datadir="$dir/database" --tmpdir="$dir" --user=root)
    database+=(--innodb-log-file-size=8M)
    mariadb-install-db "${database[@]}" --skip-test-db --force >"$dir/mariadbd.log" 2>&1
    export MYSQL_UNIX_PORT=$dir/database/socket
    setsid mariadbd "${database[@]}" --skip-networking \
        --innodb-flush-log-at-trx-commit=0 --socket="$MYSQL_UNIX_PORT" \
        --pid-file="$dir/mariadbd.pid" >>"$dir/mariadbd.log" 2>&1 </dev/null &
    retry test -S "$MYSQL_UNIX_PORT"
    (umask 077 && cat >"$dir/slurmdbd.conf") <<EOF
AuthInfo=socket=$dir/munge.socket
$(has_hosts || echo CommunicationParameters=NoInAddrAny)
DbdHost=localhost
DbdPort=$accounting
SlurmUser=root
PidFile=$dir/slurmdbd.pid
LogFile=$dir/slurmdbd.log
StorageType=accounting_storage/mysql
StorageHost=localhost
StorageUser=root
${fetched:+PluginDir=$fetched/plugins}
EOF
    # It takes no path as an argument, so its own name has to show whose it is.
    ln -sf "$(command -v slurmdbd)" "$dir/slurmdbd"
    on login "$dir/slurmdbd"
    retry sacctmgr show cluster
    sacctmgr -i add cluster srdbm-dev >/dev/null
    sacctmgr -i add account lab >/dev/null
    sacctmgr -i add user nobody account=lab >/dev/null
}

start_node() {
    ! has_hosts || start_host "$1"
    on "$1" slurmd -c -f "$SLURM_CONF" -N "$1" -d "$(command -v slurmstepd)"
}

up() {
    local tools=(munged slurmctld slurmd) packages="slurm-wlm munge"
    local controller first second accounting fetched
    coproc RESERVATION { reserve_ports; } # ends with this script
    read -r controller first second accounting <&"${RESERVATION[0]}"
    if $has_accounting; then
        tools+=(slurmdbd mariadbd my_print_defaults)
        packages+=" slurmdbd mariadb-server-core mariadb-client-core"
        policies=(
            AccountingStorageType=accounting_storage/slurmdbd AccountingStorageEnforce=limits
            AccountingStorageHost=127.0.0.1 "AccountingStoragePort=$accounting"
            "AccountingStoragePass=$dir/munge.socket" "${policies[@]}"
        )
    fi
    if $wants_hosts; then
        tools+=(ip nsenter pgrep unshare)
        packages+=" iproute2 procps util-linux"
    fi
    [[ $EUID == 0 ]] || fail "run it as root"
    choose_version
    for tool in "${tools[@]}"; do
        command -v "$tool" >/dev/null || fail "$tool is missing: apt-get install $packages"
    done
    [[ $dir =~ ^[A-Za-z0-9_./+-]+$ && ${#dir} -le 64 ]] ||
        fail "Slurm needs a DIR of at most 64 plain characters, without spaces"
    ! controller_pid >/dev/null || fail "a cluster is already up in $dir"

    rm -rf "$dir/login-bin"
    ! $wants_hosts || mkdir -p "$dir/login-bin"
    mkdir -p "$dir"/{state/env_cache,spool/node1,spool/node2,dev}
    for gpu in "$dir"/dev/gpu{0,1}; do
        [[ -e $gpu ]] || mknod "$gpu" c 1 3 2>/dev/null || ln -s /dev/null "$gpu"
    done
    # What a job with --export=NONE starts from, for a user who has no login shell to ask.
    echo "PATH=/usr/bin:/bin" >"$dir/state/env_cache/nobody"
    (umask 077 && head -c 1024 /dev/urandom >"$dir/munge.key")
    write_config
    write_env >"$dir/env"
    trap down EXIT
    if has_hosts; then
        start_host login
        write_login_wrappers
        PATH=$dir/login-bin:$PATH
    fi
    munged --force --key-file="$dir/munge.key" --socket="$dir/munge.socket" \
        --pid-file="$dir/munged.pid" --log-file="$dir/munged.log" --seed-file="$dir/munged.seed"
    ! $has_accounting || start_accounting
    on login slurmctld -c -f "$SLURM_CONF"
    for node in "${NODES[@]}"; do
        start_node "$node"
    done
    for _ in {1..120}; do
        if [[ $(sinfo -h -p main -t idle -o '%D %t' 2>/dev/null) == "2 idle" ]]; then
            trap - EXIT
            echo "Slurm is up. Now run: source $dir/env"
            return
        fi
        sleep 0.25
    done
    fail "the nodes did not come up; see the logs in $dir"
}

controller_pid() {
    pid_of slurmctld || pid_of host-login
}

down() {
    local pid
    if has_hosts; then
        for host in "${NODES[@]}" login; do
            stop_host "$host"
        done
    elif pid=$(pid_of slurmctld); then
        kill -CONT "$pid"
        for _ in {1..60}; do
            [[ -n $(squeue -h -o %i) ]] || break
            squeue -h -o %A | xargs -r scancel 2>/dev/null || true
            sleep 0.25
        done
    fi
    for daemon in "${DAEMONS[@]}"; do
        pid=$(pid_of "$daemon") || continue
        kill "$pid"
        for _ in {1..50}; do
            grep -qa . "/proc/$pid/cmdline" 2>/dev/null || continue 2
            sleep 0.1
        done
        kill -KILL "$pid"
    done
}

# Carries out one of the commands that only a cluster with separate hosts has.
control_host() {
    has_hosts || fail "$action needs a cluster that was started with --hosts"
    [[ $action == run || " ${NODES[*]} " == *" $1 "* ]] || fail "the nodes are: ${NODES[*]}"
    case $action in
    run) run_on_host "$@" ;;
    disconnect) run_on_host login ip link set dev "$1" nomaster ;;
    connect) run_on_host login ip link set dev "$1" master eth0 ;;
    crash) stop_host "$1" ;;
    boot) first_process_of "$1" >/dev/null || start_node "$1" ;;
    esac
}

action=${1:-}
[[ $action == up && $# -ge 2 || $action == down && $# == 2 || $action == run && $# -ge 4 ||
    $action =~ ^(disconnect|connect|crash|boot)$ && $# == 3 ]] ||
    fail "usage: dev_cluster.sh up DIR [--accounting] [--hosts] [POLICY...], or down DIR"
dir=$(realpath -m -- "$2")
export SLURM_CONF=$dir/slurm.conf
if [[ $action == up ]]; then
    has_accounting=false wants_hosts=false policies=()
    for policy in "${@:3}"; do
        case $policy in
        --accounting) has_accounting=true ;;
        --hosts) wants_hosts=true ;;
        [A-Za-z]*=*) policies+=("$policy") ;;
        *) fail "$policy is not a line of slurm.conf, such as MaxArraySize=4" ;;
        esac
    done
    up
else
    # shellcheck source=/dev/null
    [[ ! -e $dir/env ]] || source "$dir/env" # the cluster's own version of Slurm
    if [[ $action == down ]]; then down; else control_host "${@:3}"; fi
fi
