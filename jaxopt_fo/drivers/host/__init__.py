"""The loop on the host, which drives a plain call."""
