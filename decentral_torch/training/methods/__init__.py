"""What the loop advances."""
