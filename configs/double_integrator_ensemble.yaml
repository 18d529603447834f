# A log near the safe start, then a prior and Lipschitz constants fitted to it, then exploration.
task: double_integrator
safe_start: certified  # the task's own is invariant only under an exact model
prior:
  kind: ensemble
