task: pendulum
solver: both
exact:
  witnesses: observed
