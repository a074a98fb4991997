"""Starting the processes, stepping, stopping and resuming."""
