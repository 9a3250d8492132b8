"""Step rules: fixed steps, schedules and line searches."""
