"""A fit of every statsmodels model that jackreg takes, with what its methods need to be called."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from general_cases import DATA, FITS, TIGHT, Normal, design, gee, quiet, structures
from statsmodels.discrete.truncated_model import TruncatedLFGeneralizedPoisson
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.sandbox.regression.gmm import IV2SLS

families = sm.families
FRAME = DATA.assign(
    arm=np.array(["a", "b", "c"])[DATA["t"] % 3],
    cost=np.exp(DATA["x"] / 8 + DATA["off"]),
    unit=DATA["g"] % 8,
    period=DATA["g"] // 6,
)


def count(kind, response="count", **options):
    return lambda d: kind.from_formula(f"{response} ~ x + arm", d, **options).fit(**TIGHT)


#: Each has the factor `arm`, if it has a formula and can take one.
EVERY_FIT = {
    "OLS": lambda d: smf.ols("y ~ x + arm", d).fit(),
    "OLS HC3": lambda d: smf.ols("y ~ x + arm", d).fit(cov_type="HC3"),
    "WLS": lambda d: smf.wls("y ~ x + arm", d, weights=d["w"]).fit(),
    "GLS": lambda d: sm.GLS(d["y"], design(d, "x"), sigma=d["w"].to_numpy()).fit(),
    "IV2SLS": lambda d: IV2SLS(
        d["y"], design(d, "x"), design(d, "z").assign(q=d["x"] + d["off"])
    ).fit(),
    "GLM": lambda d: smf.glm("count ~ x + arm", d, family=families.Poisson()).fit(),
    "GLM HC0": lambda d: smf.glm("hit ~ x + arm", d, family=families.Binomial()).fit(
        cov_type="HC0"
    ),
    "GLM Gamma": lambda d: smf.glm("cost ~ x + arm", d, family=families.Gamma()).fit(),
    "Logit": lambda d: smf.logit("hit ~ x + arm", d).fit(disp=0),
    "Probit": lambda d: smf.probit("hit ~ x + arm", d).fit(disp=0),
    "Poisson": lambda d: smf.poisson("count ~ x + arm", d).fit(disp=0),
    "RLM": lambda d: smf.rlm("y ~ x + arm", d).fit(),
    "QuantReg": lambda d: smf.quantreg("y ~ x + arm", d).fit(0.313, p_tol=1e-9),
    "NegativeBinomial": count(sm.NegativeBinomial),
    "NegativeBinomialP": count(sm.NegativeBinomialP),
    "GeneralizedPoisson": count(sm.GeneralizedPoisson),
    "ZeroInflatedPoisson": count(sm.ZeroInflatedPoisson, "zeros"),
    "ZeroInflatedGeneralizedPoisson": FITS["ZeroInflatedGeneralizedPoisson"],
    "ZeroInflatedNegativeBinomialP": FITS["ZeroInflatedNegativeBinomialP"],
    "TruncatedLFPoisson": count(sm.TruncatedLFPoisson),
    "TruncatedLFNegativeBinomialP": count(sm.TruncatedLFNegativeBinomialP),
    "TruncatedLFGeneralizedPoisson": count(TruncatedLFGeneralizedPoisson, p=1),
    "HurdleCountModel": count(sm.HurdleCountModel, "zeros"),
    "HurdleCountModel negbin": FITS["HurdleCountModel"],
    "MNLogit": lambda d: smf.mnlogit("level ~ x + arm", d).fit(disp=0),
    "OrderedModel": lambda d: OrderedModel.from_formula("grade ~ x + arm", d).fit(**TIGHT),
    "BetaModel": lambda d: BetaModel.from_formula("share ~ x + arm", d).fit(**TIGHT),
    "PHReg": lambda d: smf.phreg("time ~ x + arm", d, status="died").fit(),
    "GenericLikelihoodModel": lambda d: Normal(d["y"], design(d, "x"), d["e"]).fit(**TIGHT),
    "GEE": gee("count ~ x + arm", structures.Exchangeable, families.Poisson),
    "GEE naive": lambda d: smf.gee("y ~ x + arm", "g", d, cov_struct=structures.Exchangeable()).fit(
        cov_type="naive"
    ),
    "OrdinalGEE": FITS["OrdinalGEE"],
    "NominalGEE": FITS["NominalGEE"],
    "MixedLM": lambda d: smf.mixedlm("y ~ x + arm", d, groups="g").fit(gtol=1e-8),
    "MixedLM diagonal": FITS["MixedLM diagonal"],
    "ConditionalLogit": lambda d: smf.conditional_logit("hit ~ 0 + x + z", d, groups="g").fit(
        method="newton"
    ),
    "ConditionalPoisson": FITS["ConditionalPoisson"],
    "ConditionalMNLogit": FITS["ConditionalMNLogit"],
}


def fresh(name):
    return quiet(EVERY_FIT[name], FRAME)
