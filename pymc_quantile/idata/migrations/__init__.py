"""What only the results of earlier formats need."""
