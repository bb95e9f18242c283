# For the cluster that dev_cluster.sh starts. Its GPUs are dummies, so none is requested.
defaults:
  partition: main
  gpus: 0
  cpus: 1
  time: "02:00:00"
  array_size: 2
