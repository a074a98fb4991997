"""What a target means."""
