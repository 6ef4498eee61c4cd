"""What a search knows at its end."""

import math
from dataclasses import dataclass

from ssio_constraints.arrays import Floats


@dataclass(frozen=True)
class Point:
    """A point, a proof that there is none, or neither."""

    values: Floats | None  # None where no point was found
    proven_infeasible: bool = False
    unbounded: bool = False  # as HiGHS sees it; only `limit` is proven
    limit: float = math.inf  # a proven upper bound on gains @ s


INFEASIBLE = Point(None, proven_infeasible=True, limit=-math.inf)
UNDECIDED = Point(None)
