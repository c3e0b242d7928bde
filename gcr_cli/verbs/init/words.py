"""Everyday words in column names. They are weak evidence, which the values can outweigh."""

import re


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


PLACE = _words("""centre center site clinic hospital practice ward school class classroom village community
    district county region state country location household family litter herd farm cluster block batch""")
UNIT = PLACE | _words("""id pid identifier subject subj patient participant person individual respondent child
    student pupil mother animal firm company unit pair plot""")
SUBUNIT = _words("""mom mum father dad parent couple teacher therapist doctor physician surgeon nurse provider
    interviewer team room section cage pen tank dam sire subplot fam hh""")
TIME = _words("time visit day week wk month year yr hour minute period wave date occasion session round quarter")
RESPONSE = _words("y response resp outcome score count event status result yield")
COUNT = _words("count number num n events cases deaths visits episodes")
SCALE = _words("score scale rating grade age percent pct index")
TREATMENT = _words("treatment treat treated trt arm group dose drug condition intervention")

# What the response is called in any field, and what studies in the main fields commonly measure.
OUTCOME = _words("y response resp outcome endpoint dv dependent target")
MEASURED = _words("""score count event status result yield rating rate value measure measurement
    death died dead mortality fatal fatality incidence case infected infection disease symptom pain severity relapse
    recovery cured improved success correct accuracy error latency rt reaction choice
    weight height length growth gain concentration conc activity abundance biomass
    achievement attainment performance math reading satisfaction
    wage earning sale cost profit output expenditure spending""")
# What describes a unit, a row's exposure or an earlier state, and so is seldom modelled.
BACKGROUND = _words("""age sex gender male female race ethnicity ethnic education educ ses married marital religion
    birth size pop population expected exposure offset trial latitude longitude lat lon
    baseline base pre pretest prior previous lag initial start mean avg average var variance se sd
    type category code""")

_NUMBERING = _words("no nr num number code key idx")


def says(name: str, vocabulary: frozenset[str]) -> bool:
    """Whether a word of the name, as in patient_id, PatientID or schoolid, is in the vocabulary."""
    found = set(_split(name))
    stems = {word.removesuffix(ending) for word in found for ending in ("s", "id", "no")}
    return bool(vocabulary & (found | stems))


def names_a_unit(name: str) -> bool:
    """Whether the name is that of a unit, as class and mother_no are, and not of a trait, as class_size is."""
    found = _split(name)
    if "id" in found:
        return True
    if len(found) > 1 and found[-1] in _NUMBERING:
        found.pop()
    if not found or found[0] in COUNT:
        return False
    return any(found[-1].removesuffix(ending) in UNIT | SUBUNIT for ending in ("", "id", "no", "nr"))


def _split(name: str) -> list[str]:
    return [word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
