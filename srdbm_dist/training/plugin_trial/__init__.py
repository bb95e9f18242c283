"""The trial of a user's code before any job starts, which begins at `step.try_plugins`."""
