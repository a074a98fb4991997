"""What earlier releases had, and that their programs and stored runs still need."""
