"""What a result carries, in every format."""
