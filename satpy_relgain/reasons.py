"""Why a fit corrects nothing: a code for the program, and words for the user."""

from dataclasses import dataclass
from enum import StrEnum


class Code(StrEnum):
    """The kinds of reason. Only ``CLEAN`` is a verdict on the instrument."""

    CLEAN = "clean"
    TOO_FEW = "too_few_data"
    UNIFORM = "uniform"
    UNRELATED = "unrelated"  # the paired measurements do not see the same thing
    NARROW = "narrow"
    GAPPY = "gappy"
    UNRECORDED = "unrecorded"  # in a file that has only the words


@dataclass(frozen=True)
class Reason:
    """A code, and its wording for the case at hand."""

    code: Code
    words: str

    def __str__(self) -> str:
        return self.words

    @property
    def is_clean(self) -> bool:
        """Whether the data were good enough to show that nothing needs correcting."""
        return self.code is Code.CLEAN
