"""``Outgoing``: one thing that may leave a site, in plain words.

The code that sends a thing declares it. The preview prints these declarations, a site's policy
judges them, and each line of its record quotes one.
"""

from dataclasses import dataclass, replace

from decentral_torch.checks import unknown

_SENTENCES = {
    "total": "{site} adds {words} to a masked total.",
    "announcement": "{site} tells the others {words}.",
    "hand-over": "{site} hands on {words}.",
    "unmasked": "{site} shows the others {words}, with no mask.",
    "gossip": "{site} shows its neighbours {words}, with no mask.",
}


@dataclass(frozen=True)
class Outgoing:
    """Send inside ``with federation.sending(outgoing):``, and the record says what it was.

    Args:
        words: what it is, as in "its loss on the validation rows".
        how: ``"total"``, which is masked; ``"announcement"``, for names, settings and numbers of
            rows; ``"hand-over"``, for what the other sites have or had already; or ``"unmasked"``
            and ``"gossip"``, for a site's own numbers. A policy with ``masked`` forbids those two.
        exact: whether it is computed from the rows with no noise, which a policy's ε forbids.
        details: further lines for the preview, such as the columns' names.
    """

    words: str
    how: str = "total"
    exact: bool = True
    details: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.how not in _SENTENCES:
            raise unknown("way of sending", self.how, _SENTENCES)

    @property
    def shows_own_numbers(self) -> bool:
        return self.how in ("unmasked", "gossip")

    def detailed(self, *details: str) -> "Outgoing":
        return replace(self, details=(*self.details, *details))

    def sentence(self, site: str) -> str:
        first = _SENTENCES[self.how].format(site=site, words=self.words)
        return "\n  ".join([first, *self.details])


SETTINGS = Outgoing(
    "the run's settings, checksums of what must be the same everywhere, and which step it is at",
    "announcement",
    exact=False,
)
UNDECLARED_TOTAL = Outgoing("numbers that its own code does not describe")
UNDECLARED_DATA = Outgoing("data that its own code does not describe", "unmasked")
UNDECLARED_COPY = Outgoing("a copy of something that its own code does not describe", "hand-over")
