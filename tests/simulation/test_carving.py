import numpy as np
import pytest

import jaxplat as jp
from tests.trials_for_tests import as_trial, platform

PARALLEL = platform(per_cell=100, schedule={"low": [1, 2, 3, 4], "high": [1, 2, 3, 4]})


def difference(trial):
    return jp.relative_risk(trial, 10, adjust=False).contrast("difference", "low")


@pytest.mark.parametrize(("arm_size", "share"), [(160, 0.25), (200, 1 / 3), (200, 0.5), (150, 1)])
def test_every_draw_has_the_sizes_asked_for(arm_size, share):
    carved = jp.carve(as_trial(PARALLEL), arm_size, share, draws=2)
    assert len({kept.tobytes() for kept in carved.kept}) >= 24
    for draw in range(48):
        control, high, low = carved.trial(draw).enrollment().to_numpy()
        assert high.sum() == low.sum() == arm_size
        assert ((high == 0) | (high == control)).all()
        assert ((low == 0) | (low == control)).all()
        assert control[(high > 0) & (low > 0)].sum() / control.sum() == carved.share == pytest.approx(share, abs=0.005)


@pytest.mark.slow
def test_a_batched_draw_is_that_subset_analyzed_alone():
    carved = jp.carve(as_trial(PARALLEL), 160, 0.3, draws=2)
    batch = carved.analyze(difference)
    for draw in (0, 47):
        alone = difference(as_trial(PARALLEL[carved.kept[draw]]))
        np.testing.assert_allclose(
            [batch.value[draw], batch.std_error[draw]], [alone.value, alone.std_error], rtol=1e-10
        )


def test_a_pair_that_cannot_be_had_is_refused():
    with pytest.raises(jp.InputError, match=r"using someone twice.*take 120.*has 100"):
        jp.carve(as_trial(PARALLEL), 200, 0.25)


def test_a_trial_without_windows_is_cut_in_row_order():
    with pytest.warns(jp.AnalysisWarning, match="given order"):
        carved = jp.carve(as_trial(PARALLEL.sample(frac=1, random_state=0), window=None), 100, 0.5, draws=1)
    assert (np.diff(carved.trial(0).to_frame().window.astype(int)) >= 0).all()
