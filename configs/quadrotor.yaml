task: quadrotor
learned:
  audit_episodes: 300
