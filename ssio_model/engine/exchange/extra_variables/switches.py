"""The binary extra variables, and which experiments each shuts out when it is 0, as read from the system's rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Ints
from ssio_constraints.solving.gates import gates_of
from ssio_constraints.system import LinearSystem


@dataclass(frozen=True)
class Switches:
    places: Ints  # (switches,): among the extra variables
    gated: sparse.csr_array  # (switches, experiments): 1 where the experiment needs the switch on
    own_rows: Flags  # (rows of the system,): those that read one switch, and only experiments that it gates

    @classmethod
    def of(cls, system: LinearSystem) -> "Switches | None":
        """None unless some switch gates several experiments. A swap can do without one that gates a single one."""
        count = system.experiments
        places = np.flatnonzero((system.integer & (system.least == 0) & (system.most == 1))[count:])
        gates = [gate for gate in gates_of(system) if system.least[gate.switch] < system.most[gate.switch]]
        if not gates:
            return None
        owners = np.searchsorted(places, [gate.switch - count for gate in gates])
        owners = np.repeat(owners, [len(gate.experiments) for gate in gates])
        experiments = np.concatenate([gate.experiments for gate in gates])
        gated = sparse.csr_array((np.ones(len(owners)), (owners, experiments)), shape=(len(places), count)).sign()
        if np.diff(gated.indptr).max() < 2:
            return None
        entries = abs(system.matrix).sign()
        reads = entries[:, count + places]
        inside = (reads @ gated).multiply(entries[:, :count]).sum(axis=1)
        return cls(places, gated, (reads.sum(axis=1) == 1) & (inside > 0) & (inside == entries.sum(axis=1) - 1))

    @property
    def gating(self) -> Flags:
        return np.asarray(np.diff(self.gated.indptr) > 0)
