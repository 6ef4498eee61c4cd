"""One timed proof, rechecked."""

import time
from dataclasses import dataclass

from harness.cases import Case
from harness.report import progress
from harness.scoring import require, score_design

GAP = 1e-4


@dataclass(frozen=True)
class Proof:
    name: str
    seconds: float
    value: float
    gap: float
    closed: bool

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s" if self.closed else f"open after {self.seconds:.0f} s, at {self.gap:.1%}"


def prove(case: Case, limit: float, name: str = "") -> Proof:
    progress(name or case.name)
    model = case.model()
    start = time.perf_counter()
    design = model.solve(prove=True, gap=GAP, time_limit=limit, workers=1)
    seconds, value = time.perf_counter() - start, score_design(case, design)
    gap, closed = max(1 - (design.bound or 0) / value, 0.0), design.status == "optimal"
    require(not closed or gap <= GAP + 1e-9, case, f"called optimal with a gap of {gap}")
    return Proof(name or case.name, seconds, value, gap, closed)
