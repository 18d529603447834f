task: pendulum
solver: exact
seed: 0
out: tests/data/format-1/exact
quiet: true
exact:
  prior_radius: null
  known_state_radius: null
  known_action_radius: null
  lipschitz: 4.0
  lipschitz_state: null
  lipschitz_action: null
  witnesses: all
  sat_seconds: 0.0
report:
  axes: null
  at: null
  pictures: false
wandb:
  mode: disabled
  project: neurosee
  group: null
