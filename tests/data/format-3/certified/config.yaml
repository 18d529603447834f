task: tests.systems:windy_cart
solver: certified
seed: 0
out: tests/data/format-3/certified
noise: null
lipschitz_scale: 1.0
max_violations: 0
quiet: true
certified:
  cells:
  - 60
  - 60
  actions: 5
  rounds: 2
  steps: 60
report:
  axes: null
  at: null
  samples: 3000
  pictures: false
wandb:
  mode: disabled
  project: neurosee
  group: null
widen: null
revisions: 0
