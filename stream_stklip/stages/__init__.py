"""The streaming maths, from photons to residuals. No I/O and no threads."""
