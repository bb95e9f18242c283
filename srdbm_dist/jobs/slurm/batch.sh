# The part of a batch script that is the same for every job. All that needs Slurm's commands is done
# here, since a task may run in a container that has none. states.py reads the "srdbm:" lines.

SRDBM_NO_ANSWER='timed out|Unable to contact|Zero Bytes|Connection re|temporarily un|'
SRDBM_NO_ANSWER+='Communication connection|Transport endpoint|standby mode'

# Takes the jobs folder and the job's name.
srdbm_begin() {
    srdbm_job=$SLURM_JOB_ID
    if [[ -v SLURM_ARRAY_TASK_ID ]]; then
        srdbm_job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    fi
    srdbm_log=$1/${srdbm_job}_0_log.out
    srdbm_mark_log
    export SRDBM_JOB_FOLDER=$1 SRDBM_JOB_NAME=$2 SRDBM_JOB_STOP_FILE=$1/$srdbm_job.stopped
    # What an earlier start recorded says nothing of this one.
    rm -f -- "$SRDBM_JOB_STOP_FILE" "$1/$2".${SLURM_ARRAY_TASK_ID:-*}.json
    trap 'srdbm_requeue; exit 143' TERM
    echo "srdbm: starting job $srdbm_job"
}

srdbm_mark_log() {
    srdbm_log_start=$(wc -c <"$srdbm_log")
}

srdbm_log_says() {
    grep -qaE "$1" <(tail -c "+$((srdbm_log_start + 1))" "$srdbm_log")
}

# Takes an exit code and a line number. What fails inside a sourced file is that file's own affair.
srdbm_setup_failed() {
    if [[ ${#BASH_SOURCE[@]} -le 2 ]]; then
        echo "srdbm: a setup line failed with exit code $1: $(sed -n "$2p" "$0")"
        exit 1
    fi
}

# Repeats a request until the controller answers it. The job's own end is the limit.
srdbm_ask() {
    until srdbm_answer=$("$@" 2>&1); do
        [[ $srdbm_answer =~ $SRDBM_NO_ANSWER ]] || return 1
        echo "srdbm: Slurm does not answer; trying again: $*"
        sleep 2
    done
}

# Takes a variable's name and a node's. A node's Slurm name need not resolve; its NodeAddr does.
srdbm_export_address() {
    if srdbm_ask scontrol --all show node "$2" && [[ $srdbm_answer =~ NodeAddr=([^[:space:]]+) ]]; then
        export "$1=${BASH_REMATCH[1]}"
    else
        export "$1=$2"
    fi
}

# Exports the addresses of the first and the last node of the node list that it is given.
srdbm_find_addresses() {
    local nodes
    mapfile -t nodes < <(scontrol show hostnames "$1")
    [[ ${#nodes[@]} -gt 0 ]] || return 1
    srdbm_export_address SRDBM_JOB_FIRST_NODE "${nodes[0]}"
    srdbm_export_address SRDBM_JOB_LAST_NODE "${nodes[-1]}"
}

srdbm_should_requeue() {
    # With PreemptMode=CANCEL, Slurm does not do it. The jobs behind wait while this script runs.
    srdbm_log_says 'JOB .* CANCELLED .* DUE TO PREEMPTION' && return 0
    if srdbm_log_says 'JOB .* CANCELLED '; then
        [[ -e $SRDBM_JOB_STOP_FILE ]] && srdbm_log_says 'JOB .* DUE TO TIME LIMIT'
        return $? # in a trap, a bare return gives the status from before the trap
    fi
    if ! srdbm_ask squeue --noheader --all -t all -j "$srdbm_job" -O State,PreemptTime,Reason; then
        echo "srdbm: cannot requeue: $srdbm_answer"
        return 1
    fi
    local is_preempted='RUNNING +[0-9]'
    [[ $srdbm_answer =~ $is_preempted ]] ||
        [[ -e $SRDBM_JOB_STOP_FILE && $srdbm_answer =~ RUNNING|SUSPENDED|TimeLimit ]]
}

# Decides afresh before each try, as the job may be cancelled while the controller is busy.
srdbm_requeue() {
    trap '' TERM
    trap - ERR
    set +eu
    unset "${!SQUEUE_@}" SLURM_CLUSTERS
    while srdbm_should_requeue; do
        echo "srdbm: requeueing job $srdbm_job"
        srdbm_answer=$(scontrol requeue "$srdbm_job" 2>&1) && return
        [[ $srdbm_answer =~ "is pending" ]] && return
        if ! [[ $srdbm_answer =~ $SRDBM_NO_ANSWER ]]; then
            echo "srdbm: cannot requeue: $srdbm_answer"
            return
        fi
        sleep 2
    done
}

# Runs srdbm_step, which the script defines, and ends the job.
srdbm_run() {
    local code
    trap - ERR
    set +eu
    if [[ $SLURM_JOB_NUM_NODES -gt 1 ]]; then
        srdbm_find_addresses "$SLURM_JOB_NODELIST"
    fi
    while true; do
        srdbm_mark_log
        srdbm_step & # in the foreground, it would hold the trap back
        wait $!
        code=$?
        [[ $code == 0 ]] && exit 0
        srdbm_log_says "srun: error: Unable to (confirm|create).*($SRDBM_NO_ANSWER)" || break
        sleep 2
    done
    srdbm_requeue
    exit "$code"
}

# Under `--on srun` the batch script is the user's own, so task.py calls the next two functions.

# Prints the addresses of the first and the last node of a node list.
srdbm_print_addresses() {
    unset SLURM_CLUSTERS
    srdbm_find_addresses "$1" >&2 && echo "$SRDBM_JOB_FIRST_NODE $SRDBM_JOB_LAST_NODE"
}

# Requeues the job with the given id, whose task has saved and stopped.
srdbm_requeue_stopped_job() {
    # The user's log is unknown, and the caller vouches for the stop, so an empty file serves as both.
    srdbm_job=$1 srdbm_log=/dev/null srdbm_log_start=0 SRDBM_JOB_STOP_FILE=/dev/null
    srdbm_requeue
}
