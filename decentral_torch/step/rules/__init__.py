"""Running a ``Rule``."""
