# Each reading is off by up to 0.25% of its state's limit.
task: pendulum
noise: [0.00125, 0.005]
