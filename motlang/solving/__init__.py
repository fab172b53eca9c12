"""Run a plan: tolerances, progress, the backends, and the way back to a Solution."""
