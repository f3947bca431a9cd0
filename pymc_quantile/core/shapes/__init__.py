"""The same for many Dirichlets of one mass at once. Censored values are on the right here."""
