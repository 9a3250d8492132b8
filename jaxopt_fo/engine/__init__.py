"""The loop of a solve, and when it may stop."""
