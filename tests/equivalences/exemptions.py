"""Where two sides may differ, and why."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Exemption:
    """Differences that are allowed. All patterns are regular expressions.

    Attributes:
        equivalences: Matches their whole names.
        places: Each is searched for in a difference's `where`.
        cases: Matches their whole names.
    """

    equivalences: str
    places: list[str]
    reason: str
    cases: str = ".*"

    def applies(self, equivalence, case):
        return re.fullmatch(self.equivalences, equivalence) and re.fullmatch(self.cases, case)

    def covers(self, equivalence, case, where):
        return self.applies(equivalence, case) and any(re.search(p, where) for p in self.places)


_CODED = r"\(Intercept\)|(\b|_)(g(\d|\.[LQ])|h(wet|1))"
EXEMPTIONS = [
    Exemption("loaded", ["refused: DataError", "^report"], "A file holds no rows."),
    Exemption(
        "scan",
        [r"^lmkit.(cross_validate|bootstrap).* refused: DataError", "^simulate.* refused"],
        "Resampling needs any row at any time.",
    ),
    Exemption(
        "scan|loaded",
        ["accuracy missing", r"^(glance|summary)\(\) printed", r"^glance\(\)\.to_"],
        "The accuracy would cost a pass, so it is left out.",
        "multinom|ordinal|.da|one_vs.*",
    ),
    Exemption(
        "shuffled",
        ["=HAC", r"^lmkit.(durbin_watson|breusch_godfrey)"],
        "Autocorrelation is defined by the order of the rows.",
    ),
    Exemption(
        "shuffled",
        [r"^lmkit.(bootstrap|cross_validate\(folds=3)", "^simulate"],
        "A seed draws positions, so other rows are drawn.",
    ),
    Exemption(
        ".* units|origin|contrasts|dummies",
        [r"=HAC(-prewhitened)?[,)](?! lags)"],
        "Newey and West choose the lags from the plain sum of the scores, which has their units.",
    ),
    Exemption(
        "origin",
        [r"\(Intercept\)", "^collinearity", r"cluster=\[.*notes"],
        "The intercept is the value at the origin, and condition indices are of uncentred columns.",
    ),
    Exemption(
        "contrasts",
        [
            _CODED,
            r"cluster=\[.*notes",
            r"^(collinearity|vif|plot_added|plot_coef)|best_subsets|type=terms",
        ],
        "These describe single columns, and other contrasts make other columns.",
    ),
    Exemption(
        "contrasts",
        [""],
        "A penalty or a component depends on the columns, and not only on their span.",
        "ridge|lasso|pcr|pls",
    ),
    Exemption(
        "contrasts|origin",
        [r"\d\|\d|^linear_predictor|^proportional_odds"],
        "Thresholds are intercepts.",
        "ordinal",
    ),
    Exemption(
        "contrasts",
        [r"(aic|bic|loglik|^deviance|\.deviance)\["],
        "As in lme4, the criterion of REML holds the determinant of X'X.",
        "lmer",
    ),
    Exemption(
        "contrasts",
        [r"^(anova\(type=2\)|drop1\((test=F)?\))\.(df_denominator|p_value)"],
        "As in lmerTest, Satterthwaite's df of a joint test depend on the rows that state it.",
        "lmer",
    ),
    Exemption(
        "codes", ["^lmkit.bootstrap"], "A seed draws clusters by their labels.", ".*clustered"
    ),
    Exemption("counts", ["^simulate", "kind=parametric"], "A counted row is drawn as one row."),
    Exemption(
        "origin",
        ["^simulate", "kind=parametric"],
        "A seed draws each intercept at the origin first, and then its slope.",
        "lmer",
    ),
    Exemption(
        "scan",
        [r"^predict.*(heading|notes) missing"],
        "Each chunk says whom its intervals are for, and pandas drops that when it joins them.",
        "lmer",
    ),
    Exemption("contrasts", ["type=link"], "A log density holds the volume of a unit cell.", "qda"),
    Exemption(
        "text", [""], "It keeps a column for an unused level, which later rows may have.", "rls"
    ),
    Exemption(".* units", ["^pseudo_r_squared"], "A log density holds the response's unit."),
    Exemption(
        "dummies",
        [r"\.(eta|omega)_squared"],
        "These are shares of what the absorbed effects leave.",
    ),
    Exemption("codes", [r"^models.*formula"], "A number is not quoted.", "one_vs.*"),
    Exemption("contrasts|origin", ["^fixed_effects"], "Absorbed effects hold the intercept."),
    Exemption(
        "counts",
        [r"cross_validate\(folds=3\).(folds|predictions)"],
        "A row's count may be shared among folds, so the row has no one fold or prediction.",
    ),
    Exemption(
        "counts|zero weights",
        [r"\.call\[", r"^marginal.*notes", r"summary.*residuals|type=terms", "nobs"],
        "These name the weights, or as in R are taken over the rows of the table as it stands.",
    ),
    Exemption(
        "zero weights",
        [r"bic\b"],
        "As in R, the n of a GLM's BIC is the number of rows in the table.",
        "glm.*",
    ),
    Exemption(
        "zero weights",
        [""],
        "As in mgcv, a row of weight zero still helps to place a smooth's knots and to centre it.",
        "gam.*",
    ),
    Exemption(
        "dummies",
        [r"formula|rank|call|^absorbed|f_test|^glance.*(statistic|p_value)|heading|notes"],
        "These name, count or test the columns, and absorbed effects have none.",
    ),
    Exemption(
        "dummies",
        ["'wave'"],
        "As in fixest, several ways of clustering are all corrected by the fewest clusters.",
    ),
    Exemption(
        "dummies",
        [r"\(cluster=site", r"^confint\(\)"],
        "As in fixest, clusters default to HC1 and intervals to Wald's.",
        "glm.* absorbed",
    ),
    Exemption(
        "dummies",
        [r"^(collinearity|lmkit.(best_subsets|durbin_watson|breusch_godfrey)).* refused"],
        "These need a column for each level, or take rows of different groups for one series.",
    ),
    Exemption(
        "dummies",
        [r"^plot_fit\(by", r"^lmkit.anova", r"^anova\(\).*\[dose", "iterations"],
        "These depend on which term comes first, or on the solver.",
    ),
    Exemption(
        "dummies",
        [
            "^(dispersion|family|link|linear_predictor|r_squared_within|fixed_effects)",
            "^(instrument_tests|first_stage)",
        ],
        "Only a PanelFit has all these members.",
    ),
]
