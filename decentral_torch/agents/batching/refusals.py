"""How a route says that it cannot go on."""


class Unsupported(Exception):
    """This route cannot run the code; a slower one will."""


class TooWide(Exception):
    """The activations would leave the cache. ``agents`` at a time would fit."""

    def __init__(self, agents: int) -> None:
        self.agents = agents
