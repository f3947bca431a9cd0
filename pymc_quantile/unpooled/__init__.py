"""Answers with no hierarchy."""
