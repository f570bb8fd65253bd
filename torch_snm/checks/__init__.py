"""What a fit gets wrong, and the words for it."""
