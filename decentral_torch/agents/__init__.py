"""The agents' models: their stacked storage, their average, and running them at once."""
