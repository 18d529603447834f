task: cartpole
report:
  axes: [1, 3]  # the pole's angle and rate
