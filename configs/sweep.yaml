# neurosee sweep configs/sweep.yaml --out runs/sweep
base:
  task: pendulum
grid:
  lipschitz_scale: [1, 2, 4]
  seed: [0, 1, 2]
