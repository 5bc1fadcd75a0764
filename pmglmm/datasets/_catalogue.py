"""What each data set holds, and where it comes from."""

from typing import NamedTuple


class Description(NamedTuple):
    about: str
    columns: dict[str, str]
    credit: str
    package: str
    original: str  # its name in that package
    licence: str = "GPL (>= 2)"


_SALAMANDER = Description(
    "Mating between two populations of salamanders, in three experiments.",
    {
        "female": "the female",
        "male": "the male",
        "mate": "1 if they mated",
        "wsf": "1 for a Whiteside female",
        "wsm": "1 for a Whiteside male",
    },
    "Arnold and Verrell, in McCullagh and Nelder (1989)",
    "lme4",
    "salamander",
)

CATALOGUE = {
    "bcg": Description(
        "Thirteen trials of the BCG vaccine against tuberculosis.",
        {
            "trial": "the trial",
            "latitude": "its distance from the equator, in degrees",
            "log_rr": "log of the risk ratio, vaccinated to not",
            "se": "the standard error of that",
        },
        "Colditz et al. (1994)",
        "metadat",
        "dat.bcg",
    ),
    "cbpp": Description(
        "New cases of contagious bovine pleuropneumonia in Ethiopian herds.",
        {
            "herd": "the herd",
            "period": "the period, p1 to p4",
            "cases": "new cases",
            "healthy": "herd size less cases",
        },
        "Lesnoff et al. (2004)",
        "lme4",
        "cbpp",
    ),
    "contraception": Description(
        "Use of contraception by women in the districts of Bangladesh.",
        {
            "district": "the district",
            "use": "1 if she uses contraception",
            "age": "years, centred",
            "urban": "1 if she lives in a town",
            "livch": "living children, c0 to c3plus",
        },
        "Huq and Cleland (1990), Bangladesh Fertility Survey",
        "mlmRev",
        "Contraception",
    ),
    "dyestuff2": Description(
        "Simulated yields of dye, whose variance between batches is estimated as zero.",
        {"Batch": "the batch", "Yield": "the yield"},
        "Box and Tiao (1973), simulated by them",
        "lme4",
        "Dyestuff2",
    ),
    "epil": Description(
        "Epileptic seizures in four periods of two weeks, in a trial of progabide.",
        {
            "subject": "the patient",
            "y": "seizures in the period",
            "trt": "placebo or progabide",
            "base": "seizures in the eight weeks before the trial",
            "lbase": "log of base, centred",
            "lage": "log of age, centred",
            "V4": "1 in the fourth period",
            "visit": "the period as -0.3, -0.1, 0.1, 0.3",
        },
        "Thall and Vail (1990)",
        "MASS",
        "epil",
        "GPL-2 or GPL-3",
    ),
    "grouseticks": Description(
        "Ticks on red grouse chicks, in broods within locations.",
        {
            "location": "the location",
            "brood": "the brood",
            "chick": "the chick",
            "ticks": "ticks counted",
            "year": "y95 to y97",
            "height": "altitude, as (metres - 460) / 100",
        },
        "Elston, Moss, Boulinier, Arrowsmith and Lambin (2001)",
        "lme4",
        "grouseticks",
    ),
    "kidney": Description(
        "Times to infection at the catheter, twice for each of 38 patients on dialysis.",
        {
            "id": "the patient",
            "time": "days until the catheter was removed",
            "infected": "1 if that was for an infection, and 0 if the time is censored",
            "age": "years",
            "female": "1 for a woman",
        },
        "McGilchrist and Aisbett (1991)",
        "survival",
        "kidney",
        "LGPL (>= 2)",
    ),
    "ohio": Description(
        "Wheeze in 537 children in Ohio, each year from age 7 to 10.",
        {
            "id": "the child",
            "resp": "1 if the child wheezed",
            "age": "years, less 9",
            "smoke": "1 if the mother smoked",
        },
        "Ware et al. (1984), Six Cities study; Fitzmaurice and Laird (1993)",
        "geepack",
        "ohio",
        "GPL (>= 3)",
    ),
    "pastes": Description(
        "Strength of a chemical paste, in casks within batches.",
        {
            "batch": "the batch",
            "cask": "the cask within its batch",
            "sample": "batch and cask together",
            "strength": "the strength",
        },
        "Davies and Goldsmith (1972)",
        "lme4",
        "Pastes",
    ),
    "penicillin": Description(
        "An assay of six samples of penicillin, crossed with 24 plates.",
        {
            "plate": "the plate",
            "sample": "the sample",
            "diameter": "of the zone without growth, in mm",
        },
        "Davies and Goldsmith (1972)",
        "lme4",
        "Penicillin",
    ),
    "salamander": _SALAMANDER,
    "salamander_summer": _SALAMANDER._replace(
        about="The first of the three experiments on the mating of salamanders."
    ),
    "sleepstudy": Description(
        "Reaction times over ten days of a study of restricted sleep.",
        {"Subject": "the person", "Days": "0 to 9", "Reaction": "mean reaction time, in ms"},
        "Belenky et al. (2003)",
        "lme4",
        "sleepstudy",
    ),
    "socatt": Description(
        "Support for the three main British parties, in a panel survey.",
        {
            "district": "the district",
            "party": "the party supported",
            "class": "social class",
            "year": "years since 1983",
        },
        "McGrath and Waterton (1986), British Social Attitudes panel",
        "mlmRev",
        "Socatt",
    ),
    "toenail": Description(
        "A trial of two oral treatments for toenail infection.",
        {
            "patient": "the patient",
            "severe": "1 for moderate or severe",
            "treatment": "itraconazole or terbinafine",
            "time": "months since the start",
        },
        "De Backer et al. (1998)",
        "lme4",
        "toenail",
    ),
    "wine": Description(
        "Bitterness of wine, as rated by nine judges.",
        {
            "judge": "the judge",
            "rating": "1 (least bitter) to 5",
            "temp": "cold or warm pressing",
            "contact": "yes if juice and skins were in contact",
        },
        "Randall (1989)",
        "ordinal",
        "wine",
    ),
}
