"""From a sample to its estimate, statistics and confidence sets, for one fit or for a batch."""

from .infer import Answer, infer
from .sets import ConfidenceSet, Line
from .tuning import PENALTIES, PENALTY_DRAWS, Candidates, Tuning, candidates_of, tune
