"""A shop that is small enough for a small model, for the pilot `retail-agent`."""
