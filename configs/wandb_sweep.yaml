# For runs across machines: `wandb sweep configs/wandb_sweep.yaml`, then `wandb agent ID` in a checkout on each.
# This one uses the network and your wandb account.
program: train.py
method: grid
metric: {name: recall, goal: maximize}
parameters:
  task: {values: [double_integrator, pendulum, unicycle]}
  seed: {values: [0, 1, 2, 3, 4]}
command: ["${env}", "${interpreter}", "${program}", "--wandb.mode=online", "${args}"]
