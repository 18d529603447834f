task: tests.systems:encoder_cart
solver: learned
seed: 0
out: tests/data/format-3/sensor
noise: null
lipschitz_scale: 1.0
safe_start: task
max_violations: 0
quiet: true
certified:
  cells: null
  actions: 5
learned:
  rounds: 3
  steps: 30
  sweeps: 1
  updates: 5
  pairs: 128
  batch: 384
  width: 16
  learning_rate: 0.005
  margin: null
  stride: null
  horizon: 30
  audit_episodes: null
  membership: null
  adversary: null
  rollout: true
  inference: true
  recipe: margin
  accelerator: cpu
  devices: 1
  strategy: auto
  guard: true
report:
  axes: null
  at: null
  samples: 1000
  pictures: false
wandb:
  mode: disabled
  project: neurosee
  group: null
widen: null
revisions: 0
risk: 0.001
risk_steps: 1000000
