"""What the cooling loop asks about the criterion."""

from ssio_model.kernels.c_types import Line, kernel
from ssio_model.kernels.cooling.arrays import Design, Trial

DETERMINANT, TRACE, SUBSET = range(3)  # forms of the criterion
FORBIDDEN = 1e30  # the score of a move that can't be made


class Scorer:
    """It keeps the design's features, and whatever it needs to score a change to one run."""

    value: float  # the criterion, relative to when the scorer was last given its matrices
    differs: bool  # whether the trial that was last scored has other features than its run
    is_partial: bool  # set for all but the last run of a joint move, whose scores the loop has no use for

    @kernel
    def fill_features(self, experiment: int, registers: Line, features: Line) -> None:
        """Those of a run that has these registers."""

    @kernel
    def visit(self, design: Design, slot: int) -> None:
        """Get ready to score changes to this run."""

    @kernel
    def score(self, design: Design, trial: Trial, slot: int, scope: int) -> float:
        """Nearly the change in the logarithm of the criterion. The reverse move has the opposite score."""
        return FORBIDDEN

    @kernel
    def proposed(self) -> float:
        """What `value` would be after the trial that was last scored."""
        return FORBIDDEN

    @kernel
    def update(self, design: Design, slot: int) -> None:
        """Make that trial's change to the features and the matrices. The run stays visited."""

    @kernel
    def save(self) -> None:
        """Remember the matrices, before a move of several runs."""

    @kernel
    def undo(self) -> None:
        """Go back to them."""
