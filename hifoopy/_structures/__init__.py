"""Controller structures: maps from the search's variables x to the gain K."""

from hifoopy._structures.base import Structure
from hifoopy._structures.decentralized import Decentralized
from hifoopy._structures.filters import LeadLag, Notch
from hifoopy._structures.parametric import Parametric
from hifoopy._structures.pattern import Pattern
from hifoopy._structures.pid import PID

__all__ = ["PID", "Decentralized", "LeadLag", "Notch", "Parametric", "Pattern", "Structure"]
