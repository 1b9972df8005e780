"""Results saved by every released format still open, whole."""

import io
import pickle
import subprocess
import sys

import pytest
from old_results import saved_fixture
from oracles import close, frame
from saved_kinds import kinds, read

import jackreg
from jackreg.analysis.saved import FORMAT

#: Every jackreg name that a pickle may hold. None of these may move.
STABLE = {
    "models.linear": {"OLS", "WLS", "AbsorbedOLS", "AbsorbedWLS"},
    "statsmodels_adapter.absorbed_model": {"SlopesData"},
    "statsmodels_adapter.absorbed_results": {"AbsorbedResults"},
    "analysis.kinds.absorbed_fit": {"AbsorbedAnalysis"},
    "models.instrumental": {"IV2SLS", "AbsorbedIV2SLS"},
    "statsmodels_adapter.instrumental.results": {"IVResults", "AbsorbedIVResults"},
    "analysis.kinds.instrumental_fit": {"IVAnalysis", "AbsorbedIVAnalysis"},
    "analysis.kinds.curve_fit": {"CurveAnalysis"},
    "results.nls": {"NLSResults"},
    "statsmodels_adapter.formula_data": {"FormulaData"},
    "statsmodels_adapter.results": {
        "OLSResults", "RegressionResults", "GLMResults", "LogitResults", "ProbitResults",
        "PoissonResults", "RLMResults",
    },
    "statsmodels_adapter.general.results": {"blank_results"},
    "statsmodels_adapter.general.copies": {"absolute_distance"},
    "results.statsmodels_results": {"JackknifeResults"},
    "analysis.kinds.dask_fit": {"DaskAnalysis"},
    "analysis.kinds.general_fit": {"GeneralAnalysis"},
    "analysis.kinds.linear_fit": {"LinearAnalysis"},
    "analysis.kinds.refitted_fit": {"RefitAnalysis"},
    "results.estimate": {"Estimate", "StatisticEstimate"},
    "results.delete_d": {"DeleteD"},
    "results.nonlinear": {"NonlinearEstimate"},
    "results.robust": {"RobustEstimate"},
    "results.design_report": {"DesignReport"},
    "results.bootstrap": {"BootstrapEstimate"},
    "results.jewls": {"JEWLSResults"},
    "results.location": {"RankEstimate"},
    "results.rank_regression": {"RankRegressionResults"},
    "results.partitioned": {"DaskResults"},
}  # fmt: skip


class StableNamesOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("jackreg."):
            assert name in STABLE.get(module.removeprefix("jackreg."), ()), f"{module}.{name}"
        return super().find_class(module, name)


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_every_format_opens_whole(number):
    pickles, expected_values = saved_fixture(number)
    for name, values in expected_values.items():
        result = pickle.loads(pickles[name])
        assert "=====" in str(result.summary())
        for expression, expected in values.items():
            close(read(result, expression), expected, 1e-8)


def test_todays_pickles_name_only_stable_classes_and_lose_nothing():
    pytest.importorskip("dask.dataframe")
    for result, expressions in kinds().values():
        loaded = StableNamesOnly(io.BytesIO(pickle.dumps(result))).load()
        for expression in expressions:
            close(read(loaded, expression), read(result, expression), 1e-12)


def test_a_lambda_does_not_stop_a_result_from_being_saved(tmp_path):
    result = jackreg.ols("y ~ x", frame()).fit().nonlinear(lambda b: b["x"] ** 2)
    result.save(tmp_path / "saved")
    loaded = type(result).load(tmp_path / "saved")
    assert str(loaded.summary()) == str(result.summary())
    with pytest.raises(jackreg.JackknifeError, match="could not be saved"):
        loaded.fit_robust()


def test_a_later_format_is_refused():
    result = jackreg.hodges_lehmann([1, 2, 4, 8])
    with pytest.raises(jackreg.JackknifeError, match="Upgrade jackreg"):
        result.__setstate__(result.__getstate__() | {"format": FORMAT + 1})


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("models.rank", "RankRegression"),
        ("models.partitioned", "DaskModel"),
        ("results.estimate", "JackknifeEstimate"),
        ("results.linear_analysis", "LinearAnalysis"),
        ("results.refit_analysis", "RefitAnalysis"),
    ],
)
def test_the_class_paths_of_earlier_releases_still_import(module, name):
    code = f"from jackreg.{module} import {name}; import jackreg; jackreg.{module}.{name}"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
