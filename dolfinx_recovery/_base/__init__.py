"""What all methods stand on. Nothing here is public, and nothing here imports a method."""
