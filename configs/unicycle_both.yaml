task: unicycle
solver: both
exact:
  witnesses: observed
