"""From tables to counts on a support."""
