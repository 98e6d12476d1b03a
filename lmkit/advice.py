"""What to tell a user who reaches for a name of R, statsmodels or scikit-learn.

These are hints, and not second names. "In lmkit that is" is said only of the same meaning.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection

NEEDS_MIXED = (
    "Only lmer and glmer fit random effects, each added to the formula in brackets of its own. For "
    "a fixed effect of each group, use factor()."
)


def _by_name(hints: dict[str, str]) -> dict[str, str]:
    return {name: hint for names, hint in hints.items() for name in names.split()}


# Their names, and ours for the same thing.
_SAME_MEMBERS = _by_name(
    {
        "params coefficients": "coef",
        "coeftest tidy": "coef_table",
        "hatvalues": "leverage",
        "fitted_values": "fitted",
        "bse": "se",
        "cov_params": "vcov",
        "llf logLik": "loglik",
        "rsquared": "r_squared",
        "rsquared_adj": "adj_r_squared",
        "df_resid": "df_residual",
        "resid": "residuals",
        "AIC": "aic",
        "BIC": "bic",
        "fixef fe_params": "coef",
        "ranef": "random_effects",
        "VarCorr": "variance_components",
        "isSingular is_singular": "singular",
        "linearHypothesis": "test",
    }
)
_OTHER_MEMBERS = _by_name(
    {
        "coef_ intercept_": "'coef' holds the intercept and the slopes together.",
        "pvalues": "Use coef_table()['p_value'].",
        "tvalues": "Use coef_table()['statistic'].",
        "rstandard": "Use diagnostics()['std_residual'].",
        "rstudent": "Use diagnostics()['student_residual'].",
        "cooks_distance dffits covratio": "It is a column of diagnostics().",
        "hat": "'leverage' is the diagonal of the hat matrix.",
        "influence influence_measures get_influence": "See diagnostics(flag=True) and dfbetas().",
        "resid_pearson": "For glm, use diagnostics()['pearson_residual']. For lm without weights, "
        "statsmodels' is residuals / sigma.",
        "fittedvalues": "'fitted' is on the scale of the response. statsmodels' Logit, Probit and "
        "Poisson give that of the link, which is predict(type='link').",
        "conf_int": "Use confint(method='wald'), which takes the level, 1 - alpha.",
        "predict_proba": "Where a model has probabilities, predict() gives them: for a binomial "
        "model, the event's alone.",
        "Anova": "Use anova(type=2). The default tests each term after those before it.",
    }
)

_SAME_OPTIONS = {
    "newdata": ("new",),
    "data": ("new",),
    "se_fit": ("se",),
    "maxit": ("max_iter",),
    "cov_type": ("vcov", "kind"),
    "vcov": ("kind",),
    "groups": ("cluster",),
    "lambda_": ("penalty",),
    "l1_ratio": ("mixing",),
    "q": ("tau",),
    "sample_weight": ("weights",),
    "sep": ("separator",),
    "cv": ("folds",),
    "k": ("folds",),
    "s": ("penalty",),
    "scale": ("standardize",),
}
# Their option, the one of ours that shows what is meant, and the hint. The first to fit is given.
_OTHER_OPTIONS = (
    ("alpha", "mixing", "glmnet's alpha is 'mixing'. The size of the penalty is 'penalty'."),
    ("alpha", "penalty", "Use 'penalty', with standardize=False for scikit-learn's scale."),
    ("alpha", "level", "Use 'level', which is 1 - alpha."),
    ("k", "criterion", "Use criterion='aic' for k = 2, or criterion='bic' for k = log(n)."),
    (
        "gamma",
        "select",
        "It cannot raise the cost of each df. For smoother fits try method='REML'.",
    ),
    ("na_action", "missing", "Use missing='omit' or missing='raise'."),
)

_FUNCTIONS = _by_name(
    {
        "t2 lo pspline": "For a smooth, use gam with s(x), or for a surface te(x, z). For a curve "
        "with a fixed number of columns, use ns(x, df = 4).",
        "rcs cr nsk": "For a natural cubic spline, use ns(x, df = 4) or ns(x, knots = c(...)).",
        "bSpline lspline lsp": "Use bs(), with degree = 1 for a broken line.",
        "Surv strata frailty tt": "lmkit fits no survival models and no conditional logits. Use "
        "lifelines, or R's survival. To treat censored times as observed would bias the fit.",
        "cluster": 'Clusters are no term. Leave it out, and pass cluster="g".',
        "Error": "Error strata are random effects. Fit them by lmer, with (1 | block/plot) for "
        "Error(block/plot). Adding the subjects as a factor does not give the same tests.",
        "sw sw0 csw csw0 mvsw": "A formula is one model. Fit each, and put them in compare().",
        "lag lead shift L Lag dlag": 'Give the fitter panel=("id", "year"), and write l(x, 1) for '
        "a lag, f(x, 1) for a lead or d(x, 1) for a difference.",
        "logit": "Use qlogis(p).",
        "probit": "Use qnorm(p).",
        "expit invlogit inv.logit": "Use plogis(x).",
        "exp2 exp10": "Write I(2^x) or I(10^x), or in Python pass a function in env.",
        "ln": "The natural logarithm is log(x).",
        "qcut cut2 ntile": "For groups of about equal size, use "
        "cut(x, quantile(x, 0:4 / 4), include.lowest = TRUE).",
        "demean ave": 'To take out the means of groups, absorb them: "y ~ x | g".',
    }
)
# Functions of R that formulas lack: the common ones, and those that look like a slip for ours.
_OF_R = re.compile(
    r"[dpqr](l?norm|logis|exp|gamma|beta|n?binom|cauchy|chisq|f|t|geom|hyper|pois|unif|weibull)"
    r"|(di|tri|psi)gamma|Gamma|l?beta|l?choose|tanpi|cum(sum|prod|min|max)|prod|rank|order|cor|cov"
    r"|is\.(character|double|factor|finite|integer|logical|name|nan|numeric|ordered|vector)"
    r"|character|double|integer|logical|numeric|vector|a?grep[lv]?|g?sub|nzchar|nlevels|lengths"
    r"|(row|col)(Sums|Means)|rbind|rep|ecdf|subset|assign|parse|sink|interactive|interaction\.plot"
    r"|(Math|Ops|Sys|c|seq)\.(factor|ordered|Date)|as\.(Date|character)\.\w+|asVector"
    r"|ar|kmeans|nls|nsl|norm|qqnorm|promax|rcond|rstandard|svd"
)


def for_member(name: str, result: type) -> str:
    """The hint for an attribute that a class of results lacks, or nothing."""
    if (ours := _SAME_MEMBERS.get(name)) and hasattr(result, ours):
        return f"In lmkit that is '{ours}'."
    return _OTHER_MEMBERS.get(name, "")


def for_option(name: str, known: Collection[str]) -> str:
    """The hint for an option that is not among the known ones, or nothing."""
    same = [f"In lmkit that is '{ours}'." for ours in _SAME_OPTIONS.get(name, ()) if ours in known]
    other = [hint for theirs, ours, hint in _OTHER_OPTIONS if theirs == name and ours in known]
    return next(iter(same + other), "")


def for_function(name: str, known: Collection[str]) -> str:
    """The hint for a function that formulas lack.

    R has thousands, so a known one is offered only if the name looks like a slip in typing it:
    rank is not range, nor cov cos.
    """
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    remedy = "Compute it as a column of the table, or in Python pass a function in env."
    if _OF_R.fullmatch(name):
        return f"R has it, but lmkit does not. {remedy}"
    slips = [each for each in known if each.casefold() == name.casefold()]
    slips += [each for each in known if sorted(each) == sorted(name)]
    slips += difflib.get_close_matches(name, known, n=1, cutoff=0.8)
    return f"Did you mean '{slips[0]}'? {remedy}" if slips else remedy
