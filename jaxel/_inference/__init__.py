"""From a sample to its estimate, statistics and confidence sets, for one fit or for a batch."""

from .analysis import Analysis, Answer, analyse, infer
from .sets import ConfidenceSet, Inversion
from .tuning import PENALTIES, PENALTY_DRAWS, Candidates, Choices, candidates_of
