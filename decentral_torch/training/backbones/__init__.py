"""Networks that others made or trained, and what it takes to open them."""
