"""The proposals that the `proposal` option can name."""

from ..step import BOOTSTRAP, Proposal
from .guided import GUIDED

PROPOSALS: dict[str, Proposal] = {proposal.name: proposal for proposal in (BOOTSTRAP, GUIDED)}
