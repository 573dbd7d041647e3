"""From a sample to its estimate, statistics and confidence sets, for one fit or for a batch."""

from .analysis import Analysis, analyse
from .infer import Answer, infer
from .sets import ConfidenceSet, Inversion
from .tuning import PENALTIES, PENALTY_DRAWS, Candidates, Choices, candidates_of
