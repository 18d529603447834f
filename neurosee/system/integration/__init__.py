"""An `Ode` as Runge-Kutta substeps, their error, and how far its paths stray between two samples."""
