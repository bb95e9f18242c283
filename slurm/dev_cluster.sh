#!/usr/bin/env bash
# A real two-node Slurm on this machine's loopback, for tests and for trying srdbm out.
#
#   slurm/dev_cluster.sh up DIR && source DIR/env
#   slurm/dev_cluster.sh down DIR
#
# Needs root, and Debian's slurm-wlm and munge. Each node has two CPUs and two pretend GPUs.
# Jobs in the partition "urgent" preempt those in "main" and "graceful".
set -euo pipefail
PATH=$PATH:/usr/sbin

DAEMONS=(slurmd-node1 slurmd-node2 slurmctld munged)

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

free_ports() {
    python3 -c 'import socket
probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(3)]
print(*(probe.getsockname()[1] for probe in probes))'
}

write_config() {
    local controller first second host
    read -r controller first second < <(free_ports)
    host=$(hostname -s)
    cat >"$dir/slurm.conf" <<EOF
ClusterName=srdbm-dev
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=$controller
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
CredType=cred/munge
# A requeued job waits until its old credential expires.
AuthInfo=socket=$dir/munge.socket,cred_expire=5
KillWait=5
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
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=2
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
GresTypes=gpu
NodeName=DEFAULT CPUs=2 RealMemory=8000 Gres=gpu:2
NodeName=node1 NodeHostname=$host NodeAddr=127.0.0.1 Port=$first
NodeName=node2 NodeHostname=$host NodeAddr=127.0.0.1 Port=$second
PartitionName=DEFAULT Nodes=node1,node2 MaxTime=12:00:00 State=UP
PartitionName=main Default=YES PriorityTier=1
PartitionName=graceful PriorityTier=1 PreemptMode=CANCEL GraceTime=30
PartitionName=urgent PriorityTier=2 PreemptMode=OFF
EOF
    echo "Name=gpu File=$dir/dev/gpu[0-1]" >"$dir/gres.conf"
    # Both nodes share this machine's cores.
    printf 'export SLURM_CONF=%q\nexport OMP_NUM_THREADS=1\n' "$dir/slurm.conf" >"$dir/env"
}

up() {
    [[ $EUID == 0 ]] || fail "run it as root"
    for tool in munged slurmctld slurmd; do
        command -v $tool >/dev/null || fail "$tool is missing: apt-get install slurm-wlm munge"
    done
    [[ $dir =~ ^[A-Za-z0-9_./+-]+$ && ${#dir} -le 64 ]] ||
        fail "Slurm needs a DIR of at most 64 plain characters, without spaces"
    ! pid_of slurmctld >/dev/null || fail "a cluster is already up in $dir"

    mkdir -p "$dir"/{state,spool/node1,spool/node2,dev}
    for gpu in "$dir"/dev/gpu{0,1}; do
        [[ -e $gpu ]] || mknod "$gpu" c 1 3 2>/dev/null || ln -s /dev/null "$gpu"
    done
    (umask 077 && head -c 1024 /dev/urandom >"$dir/munge.key")
    write_config
    trap down EXIT
    munged --force --key-file="$dir/munge.key" --socket="$dir/munge.socket" \
        --pid-file="$dir/munged.pid" --log-file="$dir/munged.log" --seed-file="$dir/munged.seed"
    slurmctld -c -f "$SLURM_CONF"
    slurmd -c -f "$SLURM_CONF" -N node1
    slurmd -c -f "$SLURM_CONF" -N node2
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

down() {
    local pid
    if pid_of slurmctld >/dev/null; then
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

[[ $# == 2 && $1 =~ ^(up|down)$ ]] || fail "usage: dev_cluster.sh up|down DIR"
dir=$(realpath -m -- "$2")
export SLURM_CONF=$dir/slurm.conf
"$1"
