"""The fits' notes as a manager can read them.

A note is only text, so it is known by a phrase. The tests fail if no note has that phrase.
"""

import re

from geosae.assessment.diagnostics import FINDINGS

AT_BOUND = " are at the bound of "
EXTRAPOLATED = " is outside the years of the visits"
BENCHMARKED, MADE_TO_ADD_UP = "The estimates were benchmarked to ", " were made to add up to "

UNDERSTATED = "so the errors may be larger than stated."
ALIKE = "The data do not show that areas differ beyond what the predictors explain"
UNCLEAR = "The data do not pin down how alike neighbouring areas are"
# By the first phrase that a note has. {} is what comes before it: the areas that it is about.
IN_PLAIN_WORDS = {
    FINDINGS["moran_i"]: "The model leaves a pattern between neighbouring areas unexplained.",
    FINDINGS["normality"]: "The data do not scatter about the model in the bell shape that it "
    "assumes, so the 95% intervals may not hold the truth as often as they should.",
    FINDINGS["bias_slope"]: "Going by the direct estimates, the model misstates how far the low "
    "and the high areas are apart.",
    FINDINGS["bias_mean"]: "On average, the estimates lie to one side of the direct ones.",
    " have a residual beyond ": "The data of {} are far from what the model expects. Check them.",
    " sway the regression": "The model leans heavily on the data of {}. Check them.",
    " each decide a coefficient alone": "Part of the model rests on one area alone, in {}.",
    " are islands. ": "{} are islands, with no neighbour to learn from, " + UNDERSTATED,
    "Every area is an island": "No area has a neighbour, so the model cannot use where the areas "
    "lie. Check the polygons.",
    " did not converge": "The fitting did not settle on one best answer. Compare the estimates "
    "with those of another model.",
    "The chains mixed poorly": "The simulation behind the estimates had not settled, so another "
    "run may give other numbers. It needs to run for longer.",
    "which would put all estimates on the regression": f"{ALIKE}. A more cautious method of "
    "fitting was used, which allows that they do.",
    "so the estimates lie on the regression": f"{ALIKE}. The estimates rest on the predictors "
    f"alone, {UNDERSTATED}",
    ", often a sign of ": f"{UNCLEAR}, so a more cautious method of fitting was used. A predictor "
    "may be missing, or the areas too few.",
    "so the RMSEs take it as known": f"{UNCLEAR}, {UNDERSTATED}",
    ", so the RMSEs are averaged over ": f"{UNCLEAR}. The errors allow for that.",
    "Adjusted REML was used instead.": "The data do not pin down how areas vary in space or over "
    "time, so a more cautious method of fitting was used.",
    "The estimates rest on that": "The data do not pin down how areas vary in space or over time, "
    "so the estimates may be too much alike.",
    "The likelihood has a second peak": "Another version of the model fits the data almost as "
    f"well, {UNDERSTATED}",
    " effects, a variance is estimated at zero": "The data do not pin down how much the lines "
    f"differ from each other, {UNDERSTATED}",
}


def plainly(note: str) -> str:
    """
    >>> plainly("2 of 9 areas (a, b) sway the regression: Cook's distance is over 0.5.")
    'The model leans heavily on the data of 2 of 9 areas (a, b). Check them.'
    """
    for phrase, plain in IN_PLAIN_WORDS.items():
        if phrase in note:
            return plain.format(note.partition(phrase)[0])
    return re.sub(r"\bRMSE(s?)\b", r"stated error\1", note)
