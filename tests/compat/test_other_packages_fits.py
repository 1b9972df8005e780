"""A fit of linearmodels or pyfixest is refused with the call that makes it in jackreg."""

import subprocess
import sys

import pytest
from general_cases import DATA, quiet

import jackreg
from jackreg import JackknifeError

ADJUSTED = '.fit(cov_type="jk-adjusted"'


def refusal(fit):
    with pytest.raises(JackknifeError, match="jackknife takes fits of statsmodels") as caught:
        jackreg.jackknife(quiet(fit, DATA.reset_index(drop=True)))
    return str(caught.value)


@pytest.mark.parametrize(
    ("formula", "options", "call"),
    [
        (
            "y ~ x + z | g + t",
            {"vcov": {"CRV1": "big"}},
            f'jackreg.ols("y ~ x + z", data, absorb=["g", "t"]){ADJUSTED}, groups="big")',
        ),
        ("y ~ x", {"weights": "w"}, f'jackreg.wls("y ~ x", data, weights="w"){ADJUSTED})'),
        (
            "y ~ z | big^t | x ~ e + off",
            {},
            'jackreg.iv("y ~ x + z", data, endogenous="x", instruments="e + off", '
            f'absorb=["big:t"]){ADJUSTED})',
        ),
        ("y ~ x", {"vcov": {"CRV1": "g+t"}}, '.fit(cov_type="jk-balanced", groups=["g", "t"])'),
        ("y + z ~ x", {}, 'absorb=["firm", "year"]'),
    ],
)
def test_pyfixest(formula, options, call):
    pyfixest = pytest.importorskip("pyfixest")
    assert call in refusal(lambda d: pyfixest.feols(formula, d, **options))


def test_a_poisson_fit_is_not_offered_least_squares_as_its_equal():
    pyfixest = pytest.importorskip("pyfixest")
    message = refusal(lambda d: pyfixest.fepois("count ~ x | big", d))
    assert "same fit" not in message
    assert "GLM with dummies" in message


def test_linearmodels():
    models = pytest.importorskip("linearmodels")
    panel = DATA.set_index(["g", "t"])
    effects = models.PanelOLS.from_formula("y ~ x + EntityEffects + TimeEffects", panel)
    call = f'jackreg.ols("y ~ x", data.reset_index(), absorb=["g", "t"]){ADJUSTED}, groups="g")'
    assert call in refusal(lambda _: effects.fit())
    pooled = models.PooledOLS(panel["y"], panel[["x"]], weights=panel["w"])
    call = 'jackreg.wls("y ~ x + 0", data.reset_index(), weights="<column of weights>")'
    assert call in refusal(lambda _: pooled.fit())
    call = f'jackreg.iv("y ~ x + z", data, endogenous="x", instruments="e + off"){ADJUSTED}'
    formula = models.IV2SLS.from_formula("y ~ 1 + z + [x ~ e + off]", DATA)
    assert f"{call})" in refusal(lambda _: formula.fit())
    arrays = models.IV2SLS(DATA["y"], DATA[["z"]].assign(const=1), DATA["x"], DATA[["e", "off"]])
    message = refusal(lambda _: arrays.fit(cov_type="clustered", clusters=DATA["g"]))
    assert f'{call}, groups="<column of clusters>")' in message
    absorbing = models.AbsorbingLS(DATA["y"], DATA[["x"]], absorb=DATA[["g"]].astype("category"))
    assert 'jackreg.ols("y ~ x", data, absorb=["g"])' in refusal(lambda _: absorbing.fit())
    assert "same fit" not in refusal(lambda _: models.RandomEffects(panel["y"], panel[["x"]]).fit())


def test_neither_package_is_imported():
    code = "import sys, jackreg; sys.exit(bool({'pyfixest', 'linearmodels'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
