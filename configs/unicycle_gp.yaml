# A log near the safe start, then a prior and Lipschitz constants fitted to it, then exploration.
task: unicycle
prior:
  kind: gp
