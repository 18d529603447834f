task: quadrotor
learned:
  audit_episodes: 300
report:
  axes: [1, 4]  # height and vertical speed
