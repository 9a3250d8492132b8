"""Our methods as optax transformations, and those of optax as rules."""
