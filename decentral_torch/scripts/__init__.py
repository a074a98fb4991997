"""A user's own training script at several sites: `federate`, its launcher, and its callbacks."""
