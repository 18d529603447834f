task: pendulum_full_torque
solver: exact
