"""What each site's process would otherwise load for itself, which takes longer than its run."""

from tests.warm import server

server.load()
