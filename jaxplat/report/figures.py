"""The plots that results and designs draw of themselves, by the names that `base.plotting.draw` asks for."""

from .estimate_plots import forest
from .inference_plots import noninferiority
from .study_plots import across_scenarios, power_plot, rates
from .trial_plots import timeline

__all__ = ["across_scenarios", "forest", "noninferiority", "power_plot", "rates", "timeline"]
