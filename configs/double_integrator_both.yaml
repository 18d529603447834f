task: double_integrator
solver: both
exact:
  witnesses: observed
