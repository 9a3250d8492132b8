"""When a solve may stop: the probes, the verdict, and what follows from it."""
