"""The update as one compiled pass over memory. ``step/update.py`` is its plain twin."""
