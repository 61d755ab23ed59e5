"""What an ID is made of, and how the next one is chosen."""
