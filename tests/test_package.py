"""Optional extras, and what an editor can see."""

import subprocess
import sys
from pathlib import Path

import pytest
from oracles import frame

import jackreg


def test_extras_are_imported_only_on_use():
    code = "import sys, jackreg; print([m for m in ('dask', 'matplotlib') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install ".\[plot\]"'):
        jackreg.ols("y ~ x", frame()).fit().plot_influence()


@pytest.mark.parametrize(
    ("expression", "members"),
    [
        ("jackreg.ols('y ~ x', data).fit()", {"bse", "t_test", "influence_table", "rsquared"}),
        ("jackreg.jackknife(fit).nonlinear(f)", {"bse_delta", "conf_int"}),
        ("jackreg.jewls('y ~ x', data).fit()", {"params_ewls", "predict"}),
    ],
)
def test_an_editor_completes_the_members_of_a_result(expression, members, tmp_path, monkeypatch):
    jedi = pytest.importorskip("jedi")
    # Parallel workers would read each other's half-written files in the shared cache.
    monkeypatch.setattr(jedi.settings, "cache_directory", str(tmp_path))
    project = jedi.Project(Path(jackreg.__file__).parent.parent)
    script = jedi.Script(f"import jackreg\n{expression}.", project=project)
    assert members <= {completion.name for completion in script.complete()}
