task: cartpole
