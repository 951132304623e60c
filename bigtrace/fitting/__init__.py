"""Running the solver for a user: settings, checkpoints, recovery and paths. Start at `run`."""
