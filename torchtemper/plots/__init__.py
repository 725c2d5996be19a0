"""Pictures of results. They need Matplotlib, from the extra `plots`.

Each function returns a new pyplot figure, or draws in the empty `figure=` or subfigure it is given.
"""

from torchtemper.plots.draws import marginals, pairs
from torchtemper.plots.predictions import predictive
from torchtemper.plots.runs import rungs, schedule

__all__ = ["marginals", "pairs", "predictive", "rungs", "schedule"]
