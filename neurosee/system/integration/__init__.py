"""An `Ode` as Runge-Kutta substeps, and their error."""
