# A site profile to copy and edit: srdbm pipeline scans/ --out study --on gpu-cluster.yaml
# docs/reference/site-profile.md describes every key.
defaults:
  partition: cpu
  # account: my-lab
  # qos: normal
  memory: 8G
  time: "01:00:00"
  setup:
    # Shell lines that run before every job, such as `module load cuda`.
    - export PYTHONUNBUFFERED=1

prepare:
  array_size: 32
  array_limit: 16

train:
  partition: gpu
  gpus: 4 # per node; each GPU gets one rank
  # gpu_type: a100
  # constraint: infiniband
  cpus: 6 # per rank
  memory: 96G
  time: 1-00:00:00 # the job saves and requeues at the limit

evaluate:
  partition: gpu
  gpus: 1
  cpus: 4
  memory: 16G
  array_size: 8

warning_seconds: 180
stage_dir: $TMPDIR
