task: pendulum
