"""Builds the `where` that leaves an ADaM file with one parameter, and one observed row for each subject and visit."""

import re
from functools import cache

import numpy as np

from gcr_cli.errors import InputError, listing
from gcr_cli.numerics.arrays import Array
from gcr_cli.spec.expression import text_literal
from gcr_cli.tables import cdisc
from gcr_cli.tables.table import Table
from gcr_cli.verbs.init.profile import Profile, in_formula, profile_column, readable_names

MOST_LISTED = 30  # parameters or visits
_POPULATIONS = ("ITTFL", "FASFL", "MITTFL", "EFFFL", "SAFFL")
_SUMMARIES = ("AVERAGE", "MEAN", "MEDIAN", "MINIMUM", "MAXIMUM")  # of a visit's observed rows; other types impute
_UNPLANNED = re.compile(r"(?i)unsch|unplanned|^end ?point|^last|^(overall|min|max)|early (term|disc|with)")


class Variables:
    """A table's columns by their ADaM names, in any case."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.names = {name.upper(): name for name in readable_names(table)}
        self._profile = cache(lambda name: profile_column(table, self.names[name]))

    def first(self, *names: str | None, least: int = 1) -> Profile | None:
        """The first of these columns that has `least` values or more."""
        found = (self._profile(name.upper()) for name in names if name and name.upper() in self.names)
        return next((profile for profile in found if profile.distinct >= least), None)

    def varying(self, *names: str) -> Profile | None:
        return self.first(*names, least=2)


class AnalysisRows:
    def __init__(
        self, variables: Variables, subject: Profile, visit: Profile | None, values: list[Profile], is_imputed: bool
    ) -> None:
        self.variables, self.subject, self.visit, self.is_imputed = variables, subject, visit, is_imputed
        self.table = variables.table
        self.derived = variables.first(cdisc.derivation_column(self.table))
        self.has_value = np.logical_or.reduce([value.known for value in values])
        self.kept = np.ones(len(subject.known), bool)
        self.conditions: list[str] = []
        self.notes: list[str] = []
        self.doubt: str | None = None
        self.is_after_baseline = False

    @property
    def where(self) -> str | None:
        return " and ".join(self.conditions) or None

    def choose(self) -> None:
        self._one_parameter()
        if population := self.variables.first(*_POPULATIONS):
            self._flagged(population, f"{population.title} marks the population to analyse.")
        analysed = self.variables.first(*cdisc.analysis_flags(self.table))
        self._observed(analysed)
        if analysed:
            self._flagged(analysed, f"{analysed.title} marks the rows to analyse.")
        if self.visit:
            self._planned_visits(self.visit)
            self._one_row_a_visit(self.visit)
        self._after_baseline()
        if self.visit and self.visit.name.upper() != "ADY" and self.conditions:
            self.notes.append(f"The visits that are left are {listing(self._levels(self.visit), MOST_LISTED)}.")

    def _one_parameter(self) -> None:
        """Keep the first parameter among those with about the most observed values."""
        parameter = self.variables.varying(*cdisc.parameter_columns(self.table))
        if not parameter:
            return
        derived, number = self.derived, self.variables.first("PARAMN")
        rows = self.has_value & parameter.known
        rows = observed if derived and (observed := rows & ~derived.known).any() else rows
        if not rows.any():
            return
        counts = np.bincount(parameter.codes[rows], minlength=parameter.distinct)
        full = np.flatnonzero(rows & (counts >= 0.8 * counts.max())[parameter.codes])
        row = full[number.codes[full].argmin() if number else 0]
        chosen, wording = _label(parameter, row), self.variables.first("PARAM")
        others = [level for level in parameter.levels if level != chosen]
        meaning = f" ({_label(wording, row)})" if wording and wording is not parameter and wording.known[row] else ""
        self.doubt = (
            f"The data do not show which parameter is the response. This takes {listing([chosen])}{meaning}, and "
            f"{parameter.title} also has {listing(others, MOST_LISTED)}."
        )
        self._keep(_equals(parameter, chosen), parameter.codes == parameter.codes[row], f"UNSURE: {self.doubt}")

    def _flagged(self, flag: Profile, note: str) -> None:
        if yes := next((level for level in flag.levels if level.upper() in ("Y", "1")), None):
            self._keep(_equals(flag, yes), _among(flag, [yes]), note)

    def _observed(self, analysed: Profile | None) -> None:
        """Leave out derived rows, but for imputed ones and the summaries that are flagged to stand for a visit."""
        derived = self.derived
        if not derived:
            return
        summaries = []
        if analysed and self.visit:
            at_visits = np.isin(self.visit.codes, self.visit.codes[self.kept & ~derived.known])
            present = self._levels(derived, self.kept & _among(analysed, ["Y"]))
            summaries = [
                level
                for level in present
                if level.upper() in _SUMMARIES and at_visits[self.kept & _among(derived, [level])].all()
            ]
        if self.is_imputed:  # the imputed rows are derived too, under any name
            present = self._levels(derived)
            summaries += [level for level in present if level not in (*cdisc.carried_forward(present), *_SUMMARIES)]
        condition = " or ".join([f"missing({in_formula(derived.name)})", *(_equals(derived, s) for s in summaries)])
        dropped = [level for level in self._levels(derived) if level not in summaries]
        self._keep(
            f"({condition})" if summaries else condition,
            ~derived.known | _among(derived, summaries),
            f"Rows whose {derived.title} is {listing(dropped)} were derived, and not observed.",
        )

    def _planned_visits(self, visit: Profile) -> None:
        self._keep(f"not missing({in_formula(visit.name)})", visit.known, "Some rows belong to no visit.")
        for level in filter(_UNPLANNED.search, self._levels(visit)):
            self._leave_out(visit, level, f"{listing([level])} does not sound like a planned visit.")

    def _one_row_a_visit(self, visit: Profile) -> None:
        """While visits repeat, keep the commonest value of each variable that tells such rows apart."""
        for name in cdisc.record_qualifiers(self.table):
            found = self.variables.varying(name)
            if name.upper() == "APERIOD":  # whose rows a crossover compares
                continue
            if not found or found is visit or not (self.kept & found.known).any():
                continue
            commonest = found.codes == np.bincount(found.codes[self.kept & found.known]).argmax()
            if self._repeats(visit, found) < self._repeats(visit):
                level = _label(found, int(commonest.argmax()))
                others = listing((other for other in self._levels(found) if other != level), MOST_LISTED)
                self._keep(_equals(found, level), commonest, f"{found.title} repeats each visit; it also has {others}.")
        if repeats := self._repeats(visit, *filter(None, [self.variables.varying("APERIOD")])):
            self.notes.append(f"UNSURE: A subject's visit still repeats, in {repeats:,} of the rows. Add a condition.")

    def _after_baseline(self) -> None:
        """Where the baseline is a covariate, its own row and earlier ones are no responses."""
        base, flag = self.variables.first("BASE", "BASEC"), self.variables.first("ABLFL")
        if not base or not base.known[self.kept].any():
            return
        is_baseline = _among(flag, ["Y"]) if flag else self._visits_that_equal(base)
        note = f"{base.title} is a covariate, so the baseline's row and earlier ones are not responses."
        number = self.visit
        if number and number.is_text:
            number = self.variables.first(cdisc.visit_number_column(self.table, number.name))
        if number and number.is_number and (numbered := is_baseline & number.known).any():
            row = int((number.codes == np.bincount(number.codes[numbered]).argmax()).argmax())
            self._keep(f"{in_formula(number.name)} > {_label(number, row)}", number.codes > number.codes[row], note)
        elif self.visit and self.visit.is_text:
            for level in self._levels(self.visit):
                if re.search(r"(?i)^(screen|run.?in)", level) or is_baseline[_among(self.visit, [level])].mean() > 0.5:
                    self._leave_out(self.visit, level, note)
        if flag:
            name = in_formula(flag.name)
            is_blank = not (flag.known & ~is_baseline).any()
            self._keep(f"missing({name})" if is_blank else f'(missing({name}) or {name} != "Y")', ~is_baseline, note)
        self.is_after_baseline = not (self.kept & is_baseline).any()

    def _visits_that_equal(self, base: Profile) -> Array:
        """Marks the rows (n,) of the visits at which every value is the baseline's."""
        value = self.variables.first("AVAL")
        if not (value and self.visit and value.is_number and base.is_number):
            return np.zeros_like(self.kept)
        both = value.known & base.known
        agree, differ = (self.visit.codes[both & ((value.values == base.values) == same)] for same in (True, False))
        return np.isin(self.visit.codes, np.setdiff1d(agree, differ))

    def _leave_out(self, profile: Profile, level: str, note: str) -> None:
        self._keep(f"{in_formula(profile.name)} != {_literal(profile, level)}", ~_among(profile, [level]), note)

    def _keep(self, condition: str, passes: Array, note: str) -> None:
        """Add the condition, unless it would leave out no row or every row that has a value."""
        if (self.kept & ~passes).any() and (self.kept & passes & self.has_value).any():
            self.kept = self.kept & passes
            self.conditions.append(condition)
            self.notes += [] if note in self.notes else [note]

    def _repeats(self, *columns: Profile) -> int:
        """The number of rows that repeat a subject's values of these columns."""
        keys = np.column_stack([column.codes[self.kept & self.has_value] for column in (self.subject, *columns)])
        return len(keys) - len(np.unique(keys, axis=0))

    def _levels(self, profile: Profile, rows: Array | None = None) -> list[str]:
        return profile.column.take(self.kept if rows is None else rows).labels().present()


def _label(profile: Profile, row: int) -> str:
    return profile.column.take(slice(row, row + 1)).labels().present()[0]


def _among(profile: Profile, levels: list[str]) -> Array:
    labels = profile.column.labels()
    return np.isin(labels.codes, [at for at, name in enumerate(labels.names) if name in levels])


def _equals(profile: Profile, level: str) -> str:
    return f"{in_formula(profile.name)} == {_literal(profile, level)}"


def _literal(profile: Profile, level: str) -> str:
    if '"' in level and "'" in level:
        raise InputError(
            f"`where` cannot hold the value {listing([level])} of {profile.title}.", "Take its quotes out."
        )
    return level if profile.is_number else text_literal(level)
