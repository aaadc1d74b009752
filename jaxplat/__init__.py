"""Compare the arms of a platform trial, with influence functions by automatic differentiation."""

from .core.errors import AnalysisWarning as AnalysisWarning
from .core.errors import InputError as InputError
from .core.estimate import Estimate as Estimate
from .core.estimation import estimate as estimate
from .core.flags import Flag as Flag
from .core.measure import Measure as Measure
from .core.version import __version__ as __version__
from .functionals.follow_up import at_risk as at_risk
from .functionals.survival import cumulative_hazard as cumulative_hazard
from .functionals.survival import cumulative_incidence as cumulative_incidence
from .functionals.survival import restricted_mean as restricted_mean
from .functionals.survival import risk as risk
from .functionals.survival import survival as survival
from .trials.compare import compare as compare
from .trials.comparison import Comparison as Comparison
from .trials.estimands import adjusted_risk as adjusted_risk
from .trials.estimands import cumulative_hazard_ratio as cumulative_hazard_ratio
from .trials.estimands import event_counts as event_counts
from .trials.estimands import relative_risk as relative_risk
from .trials.estimands import restricted_mean_difference as restricted_mean_difference
from .trials.estimands import risk_difference as risk_difference
from .trials.trial import Trial as Trial
