"""Our speed beside that of the alternatives, and how it grows."""
