"""The figures that Huang and Luedtke report. They are shown beside ours, and never enter a computation.

Power and width ratios are the numbers behind the paper's figures, from the authors' repository.
"""

from __future__ import annotations

import pandas as pd

MARGINS = (0.0, 0.1, 0.2, 0.3, 0.4)
POWER_REPLICATES = 1000
BINARY_POWER = {"platform": (0.99, 0.90, 0.69), "separate": (0.99, 0.90, 0.50), "expanded": (1.00, 0.95, 0.78)}
COVERAGE_PERCENTILES = {"platform": (91.8, 93.7, 94.5, 95.0, 95.7), "separate": (91.4, 93.4, 94.0, 94.5, 95.6)}
MONTHS_TO_150_EVENTS = {"V4": 2.5, "V5": 4.5}
# On the real data, which are not public, at shares of 0.25 and 0.5.
AMP_STD_ERRORS = {"HVTN 703": {0.25: 0.319, 0.5: 0.300}, "HVTN 704": {0.25: 0.336, 0.5: 0.317}}

# By design, cut, time and candidate: rejections at each margin by the intersection, oracle and likelihood-ratio tests.
_REJECTIONS = {
    ("platform", 6, 3, "V7"): ((0, 7, 267, 841, 991), (0, 20, 383, 879, 995), (0, 0, 2, 100, 590)),
    ("platform", 6, 3, "V9"): ((16, 481, 960, 1000, 1000), (23, 506, 963, 1000, 1000), (0, 7, 255, 863, 992)),
    ("platform", 18, 3, "V7"): ((0, 6, 268, 832, 995), (0, 26, 366, 876, 997), (0, 0, 1, 97, 600)),
    ("platform", 18, 3, "V9"): ((19, 480, 967, 1000, 1000), (27, 511, 969, 1000, 1000), (0, 6, 269, 867, 997)),
    ("platform", 6, 6, "V7"): ((0, 5, 247, 700, 895), (0, 30, 339, 758, 927), (0, 0, 5, 125, 467)),
    ("platform", 6, 6, "V9"): ((11, 353, 834, 949, 977), (19, 385, 853, 960, 983), (0, 5, 177, 665, 881)),
    ("platform", 18, 6, "V7"): ((0, 14, 401, 952, 1000), (0, 33, 505, 966, 1000), (0, 0, 5, 277, 863)),
    ("platform", 18, 6, "V9"): ((26, 668, 997, 1000, 1000), (31, 677, 997, 1000, 1000), (0, 17, 603, 993, 1000)),
    ("separate", 6, 3, "V7"): ((0, 9, 208, 781, 982), (0, 25, 315, 827, 990), (0, 0, 1, 63, 472)),
    ("separate", 6, 3, "V9"): ((19, 405, 923, 999, 1000), (33, 437, 925, 999, 1000), (0, 3, 149, 734, 978)),
    ("separate", 18, 3, "V7"): ((0, 7, 218, 775, 981), (0, 22, 335, 830, 988), (0, 0, 0, 63, 476)),
    ("separate", 18, 3, "V9"): ((21, 405, 921, 999, 1000), (30, 428, 927, 999, 1000), (0, 2, 135, 719, 984)),
    ("separate", 6, 6, "V7"): ((0, 7, 174, 566, 862), (0, 30, 270, 661, 887), (0, 0, 0, 34, 287)),
    ("separate", 6, 6, "V9"): ((9, 275, 748, 916, 965), (27, 318, 779, 930, 973), (0, 2, 68, 451, 789)),
    ("separate", 18, 6, "V7"): ((0, 7, 336, 913, 996), (0, 24, 453, 936, 997), (0, 0, 5, 210, 794)),
    ("separate", 18, 6, "V9"): ((17, 573, 985, 1000, 1000), (23, 579, 985, 1000, 1000), (0, 8, 411, 966, 1000)),
}
_VERSUS = ("V1", "V2", "V3", "V4", "V5", "V6", "V8", "V9", "V10")
_WIDTH_RATIOS = {  # by cut and time
    (6, 3): (0.879, 0.8727, 0.8509, 0.8044, 0.8539, 0.8871, 0.8915, 0.8708, 0.865),
    (9, 3): (0.8722, 0.8556, 0.8587, 0.8234, 0.8464, 0.8366, 0.9508, 0.8615, 0.8453),
    (12, 3): (0.9118, 0.856, 0.9471, 0.8065, 0.9165, 0.9255, 0.9942, 0.9014, 0.8605),
    (18, 3): (0.8873, 0.8811, 0.9556, 0.8127, 0.8751, 0.8989, 0.9292, 0.9166, 0.9302),
    (6, 6): (0.9009, 0.7397, 0.7741, 0.7226, 0.9235, 0.8714, 0.8745, 0.771, 0.7676),
    (9, 6): (0.8787, 0.9252, 0.914, 0.8322, 0.8612, 0.8571, 0.9433, 0.8855, 0.8949),
    (12, 6): (0.875, 0.8505, 0.8614, 0.8066, 0.8708, 0.8833, 0.9179, 0.8913, 0.873),
    (18, 6): (0.8964, 0.8624, 0.9448, 0.8364, 0.898, 0.9531, 0.9714, 0.9212, 0.8961),
}


def power() -> pd.DataFrame:
    tests = ["published_intersection", "published_oracle", "published_likelihood_ratio"]
    rows = [
        (*setting, margin, *(count / POWER_REPLICATES for count in counts))
        for setting, by_test in _REJECTIONS.items()
        for margin, *counts in zip(MARGINS, *by_test, strict=True)
    ]
    return pd.DataFrame(rows, columns=["design", "cut", "time", "candidate", "margin", *tests])


def width_ratios() -> pd.DataFrame:
    rows = [(*at, *pair) for at, ratios in _WIDTH_RATIOS.items() for pair in zip(_VERSUS, ratios, strict=True)]
    return pd.DataFrame(rows, columns=["cut", "time", "versus", "published"])
