"""All that exists for the sake of a compiler or a device."""
