# neurosee sweep configs/sweep.yaml --out runs/sweep
base:
  task: pendulum
grid:
  lipschitz_scale: [1, 2, 4]
  seed: [0, 1, 2]
cluster:  # read with --cluster slurm: any of submitit's parameters, such as slurm_partition
  timeout_min: 30
  mem_gb: 2
