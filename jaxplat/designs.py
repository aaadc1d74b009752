"""Ready-made designs."""

from __future__ import annotations

from .design.design import Design

__all__ = ["ten_vaccines"]

_HAZARD_RATIOS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.4, 0.3, 0.3)
_WINDOWS = (  # the end in months, the size per arm, and the vaccines that are open
    (1.0, 1000, (2, 3, 4, 7, 8, 9, 10)),
    (1.5, 900, (1, 4, 5, 6, 7, 9, 10)),
    (2.0, 1200, (4, 5, 6, 7, 9, 10)),
    (2.5, 1400, (1, 3, 6, 8, 9, 10)),
    (3.0, 1000, (1, 2, 3, 7, 8, 10)),
)


def ten_vaccines(as_described: bool = False) -> Design:
    """Huang and Luedtke's study of ten vaccines: 40,400 participants in five windows.

    Args:
        as_described: Follow the paper's text (hazards on the calendar, and a mix of strata that
            changes) rather than the program that made its figures.
    """
    breaks, mix = [1.0, 1.5, 2.0, 2.5], [0.4, 0.3, 0.2, 0.1]
    if as_described:
        low = {"breaks": breaks, "rates": [0.021306, 0.021306, 0.010313, 0.006804, 0.006804]}
        high = {"breaks": breaks, "rates": [0.045739, 0.045739, 0.021306, 0.013897, 0.013897]}
    else:
        low = {"breaks": breaks, "rates": [0.021, 0.021, 0.01, 0.007, 0.007]}
        high = {"breaks": [b / 2 for b in breaks], "rates": [2 * rate for rate in low["rates"]]}
    strata = {"z1": low, "z2": low, "z3": high, "z4": high}
    return Design(
        name="ten vaccines, as described" if as_described else "ten vaccines",
        time_unit="months",
        control="placebo",
        cut=18.0,
        clock="calendar" if as_described else "enrollment",
        dropout={"uniform": 120.0},
        arms={f"V{number}": {"hazard_ratio": ratio} for number, ratio in enumerate(_HAZARD_RATIOS, start=1)},
        strata=strata,
        windows=[
            {
                "end": end,
                "per_arm": size,
                "arms": [f"V{number}" for number in numbers],
                "strata": dict(zip(strata, mix[::-1] if as_described and end <= 1.5 else mix, strict=True)),
            }
            for end, size, numbers in _WINDOWS
        ],
    )
