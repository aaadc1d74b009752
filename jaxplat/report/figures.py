"""The plots that results and designs draw of themselves, by the names that `base.plotting.draw` asks for."""

from .estimate_plots import combined_forest as combined_forest
from .estimate_plots import forest as forest
from .estimate_plots import intervals as intervals
from .estimate_plots import subgroup_plot as subgroup_plot
from .inference_plots import noninferiority as noninferiority
from .monitoring_plots import boundary_plot as boundary_plot
from .planning_plots import contrast_comparison as contrast_comparison
from .planning_plots import tornado as tornado
from .ranking_plots import rank_plot as rank_plot
from .ranking_plots import winner_plot as winner_plot
from .study_plots import across_scenarios as across_scenarios
from .study_plots import power_plot as power_plot
from .study_plots import rates as rates
from .trial_plots import timeline as timeline
