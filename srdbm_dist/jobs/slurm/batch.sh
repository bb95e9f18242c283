# The shell functions that every srdbm batch script uses to start its tasks and to requeue its job.
# Everything that needs Slurm's commands is done here, since a task may run in a container that has
# none. jobs/log_files.py parses the lines that start with "srdbm:".

# What Slurm's commands print when the controller is busy or down. commands.py has the same pattern.
SRDBM_NO_ANSWER='timed out|Unable to contact|Zero Bytes|Connection re|temporarily un|'
SRDBM_NO_ANSWER+='Communication connection|Transport endpoint|standby mode'

# Starts a job: exports the SRDBM_JOB_* variables, and arranges for a requeue check on SIGTERM.
# A task creates the file $SRDBM_JOB_STOP_FILE to say that it has stopped and wants a requeue.
# Arguments: the jobs folder and the job's name.
srdbm_begin() {
    srdbm_job=$SLURM_JOB_ID
    if [[ -v SLURM_ARRAY_TASK_ID ]]; then
        srdbm_job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    fi
    srdbm_log=$1/${srdbm_job}_0_log.out
    srdbm_mark_log
    export SRDBM_JOB_FOLDER=$1 SRDBM_JOB_NAME=$2 SRDBM_JOB_STOP_FILE=$1/$srdbm_job.stopped
    # After a requeue, the stop file and the task outcomes of the previous start are out of date.
    rm -f -- "$SRDBM_JOB_STOP_FILE" "$1/$2".${SLURM_ARRAY_TASK_ID:-*}.json
    trap 'srdbm_requeue; exit 143' TERM
    echo "srdbm: starting job $srdbm_job"
}

# Notes the log's present size, so that srdbm_log_says searches only what is written afterwards.
srdbm_mark_log() {
    srdbm_log_start=$(wc -c <"$srdbm_log")
}

# Succeeds if the log matches the given regular expression since the last srdbm_mark_log.
srdbm_log_says() {
    grep -qaE "$1" <(tail -c "+$((srdbm_log_start + 1))" "$srdbm_log")
}

# Reports a failed line of the profile's `setup`, and ends the job. Failures inside a file that
# `setup` sources are ignored. Arguments: the exit code and the line number in the batch script.
srdbm_setup_failed() {
    if [[ ${#BASH_SOURCE[@]} -le 2 ]]; then
        echo "srdbm: a setup line failed with exit code $1: $(sed -n "$2p" "$0")"
        exit 1
    fi
}

# Runs a Slurm command, and leaves its output in $srdbm_answer. While the controller does not
# answer, the command is repeated, if need be until the job's time limit.
srdbm_ask() {
    until srdbm_answer=$("$@" 2>&1); do
        [[ $srdbm_answer =~ $SRDBM_NO_ANSWER ]] || return 1
        echo "srdbm: Slurm does not answer; trying again: $*"
        sleep 2
    done
}

# Exports the network address of the first node in the given Slurm node list. A node's Slurm name
# need not resolve, but its NodeAddr does.
srdbm_export_first_address() {
    local nodes
    mapfile -t nodes < <(scontrol show hostnames "$1")
    [[ ${#nodes[@]} -gt 0 ]] || return 1
    export SRDBM_JOB_FIRST_NODE=${nodes[0]}
    if srdbm_ask scontrol --all show node "${nodes[0]}" && [[ $srdbm_answer =~ NodeAddr=([^[:space:]]+) ]]; then
        SRDBM_JOB_FIRST_NODE=${BASH_REMATCH[1]}
    fi
}

# Succeeds if the job was preempted, or if a task asked for a requeue and nobody cancelled the job.
srdbm_should_requeue() {
    # With PreemptMode=CANCEL, Slurm does not requeue a preempted job itself. The jobs that depend
    # on this one keep waiting for as long as this script runs.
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

# Requeues the job if srdbm_should_requeue says so. That is checked again before each try, as the
# job may be cancelled while the controller is busy.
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

# Succeeds if the job may have been preempted, in this start or in an earlier one. Slurm is asked
# only once, so that a job which has finished does not wait for a controller that is down.
srdbm_may_have_been_preempted() {
    [[ ${SLURM_RESTART_COUNT:-0} -gt 0 ]] ||
        [[ $(squeue --noheader --all -t all -j "$srdbm_job" -O PreemptTime 2>/dev/null) == [0-9]* ]]
}

# Changes `afterok` on this job to `afterany`, in each of the user's srdbm jobs that waits for it.
# Fails if one of them could not be changed.
srdbm_release_dependents() {
    local own=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID} id conditions name status=0
    srdbm_ask squeue --noheader --all --user="$UID" -t pending -o '%F|%E|%j' || return 1
    while IFS='|' read -r id conditions name; do
        conditions=$(sed -E 's/\([a-z]+\)|_\*//g' <<<",$conditions,")
        [[ $name == srdbm-* && $conditions == *",afterok:$own,"* ]] || continue
        conditions=${conditions//",afterok:$own,"/",afterany:$own,"}
        if ! srdbm_ask scontrol update "job=$id" "dependency=${conditions:1:-1}"; then
            echo "srdbm: job $id may not start: $srdbm_answer"
            status=1
        fi
    done < <(grep -F "afterok:$own" <<<"$srdbm_answer")
    return $status
}

# Ends a job whose tasks have succeeded. Since Slurm 24.05, a job that was once given a grace time
# counts as preempted when it ends, whatever its exit code. That would fail the jobs that wait for
# its success, or, with PreemptMode=REQUEUE, start it again. A task of an array releases the jobs
# that wait for the whole array, which is safe because they refuse incomplete results.
srdbm_succeed() {
    trap '' TERM
    unset "${!SQUEUE_@}" SLURM_CLUSTERS
    if srdbm_may_have_been_preempted && srdbm_release_dependents; then
        srdbm_ask scontrol update "job=$srdbm_job" requeue=0
    fi
    exit 0
}

# Ends the job if a node cannot launch its tasks, as when it cannot open their logs. srun only
# reports that, and the ranks on the other nodes would wait until they count as hung.
srdbm_watch_launch() {
    for _ in {1..300}; do
        sleep 2
        kill -0 $$ 2>/dev/null || return
        if srdbm_log_says 'srun: error: task [0-9]+ launch failed'; then
            kill -TERM $$
            return
        fi
    done
}

# Runs srdbm_step, the srun command that the batch script defines, and exits with its exit code.
# The step is tried again if srun got no answer from the controller. After any other failure, the
# job is requeued if it should be.
srdbm_run() {
    local code
    trap - ERR
    set +eu
    if [[ $SLURM_JOB_NUM_NODES -gt 1 ]]; then
        srdbm_export_first_address "$SLURM_JOB_NODELIST"
        srdbm_watch_launch &
    fi
    while true; do
        srdbm_mark_log
        srdbm_step & # bash would delay the TERM trap until a foreground command had ended
        wait $!
        code=$?
        [[ $code == 0 ]] && srdbm_succeed
        srdbm_log_says "srun: error: Unable to (confirm|create).*($SRDBM_NO_ANSWER)" || break
        sleep 2
    done
    srdbm_requeue
    exit "$code"
}

# Under `--on srun` the batch script is the user's own, so task.py calls the next two functions.

# Prints the address of the first node of a node list.
srdbm_print_first_address() {
    unset SLURM_CLUSTERS
    srdbm_export_first_address "$1" >&2 && echo "$SRDBM_JOB_FIRST_NODE"
}

# Requeues the job with the given id, whose task has saved and stopped.
srdbm_requeue_stopped_job() {
    # The user's log is unknown, and the task is known to have stopped. So /dev/null serves both as
    # an empty log and as a stop file that exists.
    srdbm_job=$1 srdbm_log=/dev/null srdbm_log_start=0 SRDBM_JOB_STOP_FILE=/dev/null
    srdbm_requeue
}
