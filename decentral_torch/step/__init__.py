"""One step of the optimizer. Start at ``stepper.py``."""
