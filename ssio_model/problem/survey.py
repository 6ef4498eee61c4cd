"""How the questions of a choice experiment are put to people."""

from dataclasses import dataclass

NONE = "none"  # the term of the option "none of these", and its column in the run sheet
RESPONDENT = "respondent"  # the column that tells the copies of a filled run sheet apart
RESPONDENTS = "respondents"  # the key, which `minimise` may name


@dataclass(frozen=True)
class Survey:
    """Only differences within a question count. So "none of these" has an x of 0 and a utility of 0, and its term is
    -1 in every other option. It is no run of the design."""

    has_none: bool = False
    versions: int = 1
    respondents: int | None = None  # None where the model leaves them out, and one then stands for all

    @property
    def answers(self) -> float:
        """To each question."""
        return (self.respondents or 1) / self.versions
