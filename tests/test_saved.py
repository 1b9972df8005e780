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
from jackreg.engine.saved import FORMAT

#: The names that pickles of formats 1 and 2 hold, and the public ones of those releases.
OLD_PATHS = {
    "results.linear_analysis": {"LinearAnalysis"},
    "results.refit_analysis": {"RefitAnalysis"},
    "models.partitioned": {"DaskModel"},
    "models.dask_model": {"DaskModel"},
    "models.existing": {"jackknife", "cov_jackknife"},
    "models.formulas": {"ols", "wls"},
    "models.location": {"contrast", "hodges_lehmann", "r_estimate"},
    "models.nls": {"NLS"},
    "models.rank": {"RankRegression", "rank_regression"},
    "models.rank_estimates": {"contrast", "hodges_lehmann", "r_estimate"},
    "models.replicated": {"JEWLS", "jewls"},
    "models.resampling": {"jackknife_after_bootstrap", "jackknife_statistic"},
    "report.tables": {"Summary"},
    "models.linear": {"OLS", "WLS", "AbsorbedOLS", "AbsorbedWLS"},
    "statsmodels_adapter.absorbed_model": {"SlopesData"},
    "statsmodels_adapter.absorbed_results": {"AbsorbedResults"},
    "analysis.kinds.absorbed_fit": {"AbsorbedAnalysis"},
    "models.instrumental": {"IV2SLS", "AbsorbedIV2SLS", "iv"},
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
    "results.estimate": {"Estimate", "JackknifeEstimate", "StatisticEstimate"},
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


class LoaderOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("jackreg."):
            assert (module, name) == ("jackreg.loader", "blank")
        return super().find_class(module, name)


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_every_format_opens_whole(number):
    pickles, expected_values = saved_fixture(number)
    for name, values in expected_values.items():
        result = pickle.loads(pickles[name])
        assert "=====" in str(result.summary())
        for expression, expected in values.items():
            close(read(result, expression), expected, 1e-8)


def test_todays_pickles_name_only_the_loader_and_lose_nothing():
    pytest.importorskip("dask.dataframe")
    for result, expressions in kinds().values():
        loaded = LoaderOnly(io.BytesIO(pickle.dumps(result))).load()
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


def test_a_later_kind_of_result_is_refused():
    saved = pickle.dumps(jackreg.hodges_lehmann([1, 2, 4, 8]))
    with pytest.raises(jackreg.JackknifeError, match="Upgrade jackreg"):
        pickle.loads(saved.replace(b"RankEstimate", b"LaterResults"))


def test_the_paths_of_earlier_releases_still_import():
    code = "\n".join(
        f"from jackreg.{module} import {name}; import jackreg.{module}; jackreg.{module}.{name}"
        for module, names in OLD_PATHS.items()
        for name in names
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
