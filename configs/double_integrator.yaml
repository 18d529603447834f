task: double_integrator
