"""Tables of pieces, by the names of their columns."""

import numpy as np

from hifoopy._kernels.pieces import (
    CONSTRAINT,
    DOMAIN,
    GRADIENT,
    GROUP,
    IMAGINARY,
    OBJECTIVE,
    REAL,
    TERM,
    VALUE,
)
from hifoopy._kernels.pieces import pieces_of as from_table


def pieces_of(values, gradients, objectives, constraints=0):
    """The objective's pieces, the constraints', then the domain's; each is a term of its own."""
    table = np.zeros((len(values), GRADIENT + len(gradients[0])))
    table[:, VALUE], table[:, TERM], table[:, GRADIENT:] = values, range(len(values)), gradients
    table[objectives:, GROUP], table[objectives + constraints :, GROUP] = CONSTRAINT, DOMAIN
    return from_table(table)


class Columns:
    """The objective's pieces come first, then the constraints', then the domain's."""

    def __init__(self, pieces):
        table = pieces.table[np.lexsort((pieces.table[:, TERM], pieces.table[:, GROUP]))]
        self.pieces, self.value, self.violation = pieces, pieces.value, pieces.violation
        self.values, self.gradients = table[:, VALUE], table[:, GRADIENT:]
        self.labels = [(int(row[TERM]), complex(row[REAL], row[IMAGINARY])) for row in table]
        self.objectives, self.constraints = (int(sum(table[:, GROUP] == g)) for g in (OBJECTIVE, CONSTRAINT))

    def successor(self, label):
        return min((abs(at - label[1]), i) for i, (term, at) in enumerate(self.labels) if term == label[0])[1]
