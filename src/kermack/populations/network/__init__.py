"""People as the nodes of a contact network."""
