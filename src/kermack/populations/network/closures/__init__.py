"""The deterministic approximations of a contact network."""
