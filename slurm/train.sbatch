#!/bin/bash
# Training from a batch script of your own, with srdbm's environment active:
#
#   sbatch slurm/train.sbatch STORE --out RUN -c paper-brain
#
# Options given to sbatch override the lines below.
#SBATCH --job-name=srdbm-train
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --gpus-per-node=2
# One launches kernels, and the others load data.
#SBATCH --cpus-per-task=6
#SBATCH --time=12:00:00
# With these three, the job saves three minutes before its limit and goes back into the queue.
#SBATCH --signal=USR2@180
#SBATCH --requeue
#SBATCH --open-mode=append

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=1 --wait=0 \
    srdbm train "$@" --on srun
