"""The data sets that the trainer can load."""
