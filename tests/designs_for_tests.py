"""Small designs, and the one analysis that most tests run on them."""

import jaxplat as jp

MIX = {"low": 0.6, "high": 0.4}


def small(**changes):
    fields = {
        "arms": {"A": 0.4, "B": 0.7},
        "strata": {"low": {"rate": 0.05}, "high": {"rate": 0.12}},
        "windows": [
            {"end": 1, "per_arm": 150, "arms": ["A"], "strata": MIX},
            {"end": 3, "per_arm": 300, "strata": MIX},
        ],
        "dropout": {"rate": 0.02},
        "cut": 12,
    }
    return jp.Design(**{**fields, **changes})


def binary(arms, risk=0.1, per_arm=1000, **changes):
    return jp.Design(
        outcome="binary", arms=arms, strata={"all": {"risk": risk}}, **{"windows": [{"per_arm": per_arm}], **changes}
    )


def analysis(trial):
    rr = jp.relative_risk(trial, times=[3, 6])
    test = jp.noninferiority(rr, "A", margin=[1.0, 1.2], threshold=0.8, contrast="ratio")
    return {"rr": rr, "ratio": rr.contrast("ratio", "A"), "test": test}
