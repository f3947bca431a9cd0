"""Groups whose intervals do not cross: any counts, whole or not, with delayed entry."""
