"""Each result as paragraphs and tables, which the terminal, Markdown and HTML all draw."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from gcr_cli.errors import counted, listing
from gcr_cli.render.text import number, p_value, percent
from gcr_cli.results.base import Document, plain
from gcr_cli.spec.spec import Spec

Row = dict[str, Any]
Cell = str | Callable[[Row], str]  # a field's name, or a function of the row
SHOWN_ROWS = 50
_DF_METHODS = {
    "satterthwaite": "Satterthwaite's",
    "kenward-roger": "Kenward and Roger's",
    "cr2": "Bell and McCaffrey's",
}
_P_VALUES = ("p_value", "p_adjusted", "naive_p_value")


@dataclass(frozen=True)
class Grid:
    title: str
    headers: list[str]
    rows: list[list[str]]
    text_columns: int  # the leading columns, which hold text; the rest hold numbers


Element = str | Grid


def grid(title: str, rows: Iterable[Row], columns: dict[str, Cell], text_columns: int = 1) -> Grid:
    def cell(row: Row, source: Cell) -> str:
        if callable(source):
            return source(row)
        return p_value(row.get(source)) if source in _P_VALUES else number(row.get(source))

    return Grid(title, list(columns), [[cell(row, own) for own in columns.values()] for row in rows], text_columns)


def short(field: str, digits: int = 3) -> Cell:
    return lambda row: "-" if row.get(field) is None else f"{row[field]:.{digits}f}"


def limits(result: Document, low: str = "conf_low", high: str = "conf_high") -> dict[str, Cell]:
    """The two columns of an interval. A result from before `level` was recorded has 95% ones."""
    share = percent(result.get("level", 0.95))
    return {f"{share} low": low, f"{share} high": high}


def view(result: Document) -> list[Element]:
    return [block for block in _VIEWS[result["format"]](result) if not isinstance(block, Grid) or block.rows]


def rows_sentence(result: Document) -> str:
    text = f"{counted(result['n_obs'], 'row')} in {counted(result['n_clusters'], 'cluster')}"
    text += f" ({counted(result['n_pairs'], 'pair')})."
    if result["n_dropped"]:
        reasons = ", ".join(f"{name}: {count:,}" for name, count in result["dropped"].items())
        text += f" Dropped {counted(result['n_dropped'], 'row')} with missing values ({reasons})."
    if result["n_filtered"]:
        text += f" `where` excluded {counted(result['n_filtered'], 'row')}."
    return text


def _pooling(result: Document) -> Iterator[str]:
    if count := result.get("n_imputations"):
        yield f"Pooled over {count:,} imputations by Rubin's rules."


def _pooled_df(row: Row) -> str:
    if row["df"] is None:
        return "-" if row["std_error"] is None else "inf"
    return f"{row['df']:.1f}" if row["df"] < 9999 else ">9999"


def sizes_sentence(sizes: Row) -> str:
    if sizes["min"] == sizes["max"]:
        return f"Each cluster holds {counted(sizes['min'], 'row')}."
    return f"Clusters hold {sizes['min']:,} to {sizes['max']:,} rows (median {sizes['median']:g})."


def reference_phrase(fit: Document) -> str | None:
    """None for a normal reference."""
    if method := fit.get("df_method"):
        others = fit["df"] is not None and any(row["part"] != "mean" for row in fit["estimates"])
        rest = f", and on {fit['df']} for other terms" if others else ""
        return f"t on {_DF_METHODS[method]} degrees of freedom for the mean{rest}"
    return None if fit["df"] is None else f"t on {fit['df']} degrees of freedom"


def family_phrase(spec: Row) -> str:
    return spec["family"] + (f" with power {spec['power']:g}" if spec.get("power") else "")


def _levels_sentence(spec: Row, levels: list[str] | None) -> Iterator[str]:
    if levels and spec["family"] == "ordinal":
        yield f"Response levels: {' < '.join(levels)}."
    elif levels or (spec["family"] == "binomial" and not Spec().changed(**spec).has_trials):
        other, event = levels if levels and len(levels) == 2 else ("0", "1")
        yield f"Event: {spec['mean'].partition('~')[0].strip()} = {event} (against {other})."


def _references(fit: Document) -> Iterator[str]:
    """The level of each treatment-coded factor that has no term of its own."""
    names = " ".join(row["term"] for row in fit["estimates"])
    for coding in fit["encoding"]["formulas"].values():
        for label, levels in coding["levels"].items():
            absent = [level for level in levels if f"{label}[T.{level}]" not in names]
            if len(absent) == 1 < len(levels):
                yield f"{label} = {absent[0]}"


def _fit(fit: Document) -> Iterator[Element]:
    spec = fit["spec"]
    settings = (spec.get(key) for key in ("method", "parameterization", "transform", "moments", "association"))
    yield (
        f"{fit['estimator']} fit: {family_phrase(spec)}, {fit['link']} link, correlation {spec['correlation']}"
        + (f" ({own})" if (own := ", ".join(filter(None, settings))) else "")
    )
    if not fit["converged"]:
        yield f"NO TRUSTWORTHY ESTIMATE. {fit['failure']} The values below are only where the search stopped."
    lines = [rows_sentence(fit), *_levels_sentence(spec, fit["encoding"]["response_levels"])]
    is_pooled = "imputations" in fit
    if is_pooled:
        lines[0] = f"Pooled over {fit['n_imputations']:,} imputations by Rubin's rules, each of {lines[0]}"
    if references := list(dict.fromkeys(_references(fit))):
        lines.append(f"Reference levels: {', '.join(references)}.")
    if dropout := fit.get("dropout"):
        lines.append(
            f"{counted(dropout['n_left'], 'cluster')} left early, and the rows seen have weights from "
            f"{dropout['min_weight']:.3g} to {dropout['max_weight']:,.2f}."
        )
    yield " ".join(lines)
    at_boundary = {(row["part"], row["term"]) for row in fit["boundary"]}

    def std_error(row: Row) -> str:
        return "boundary" if (row["part"], row["term"]) in at_boundary else number(row["std_error"])

    for part in dict.fromkeys(row["part"] for row in fit["estimates"]):
        columns: dict[str, Cell] = {"estimate": "estimate", "std. error": std_error}
        columns.update(limits(fit))
        if ratio := fit["ratios"].get(part):
            columns = {ratio: "ratio", **limits(fit, "ratio_low", "ratio_high")}
        rows = [row for row in fit["estimates"] if row["part"] == part]
        is_log_dispersion = part == "dispersion" and "~" in str(spec.get("dispersion"))
        if is_pooled:
            columns.update(df=_pooled_df, fmi=short("fmi", 2))
        elif fit.get("df_method") and any(row["df"] for row in rows):
            columns["df"] = short("df", 1)
        if is_log_dispersion or part not in ("dispersion", "threshold"):
            columns["p"] = "p_value"
        title = "Log dispersion" if is_log_dispersion else part.capitalize()
        if part == "correlation" and spec.get("association") == "odds-ratio":
            title = "Association" if ratio else "Association (log odds ratio)"
        yield grid(title, rows, {"term": "term", **columns})
    yield from implied_blocks(fit)
    yield from deviation_blocks(fit)
    if is_pooled:
        yield (
            f"Standard errors: {fit['std_errors']} in each imputation, then pooled, with t on Barnard and Rubin's "
            "degrees of freedom. fmi is the fraction of missing information."
        )
    elif fit["converged"]:
        reference = reference_phrase(fit) or "a normal reference"
        figures = {**({} if fit["objective"] is None else {"objective": fit["objective"]}), **fit["criteria"]}
        summary = ", ".join(f"{name} {number(value, 2)}" for name, value in figures.items())
        yield (
            f"Standard errors: {fit['std_errors']}, with {reference}. Converged in "
            f"{counted(fit['iterations'], 'iteration')}: {summary}."
        )
    yield from fit["notes"]


def implied_blocks(fit: Document) -> Iterator[Element]:
    if implied := fit["implied_correlations"]:
        scales = [key for key in implied[0] if key not in ("pairs", "share")]
        names = {key: "response correlation" if key == "correlation" and len(scales) > 1 else key for key in scales}
        columns: dict[str, Cell] = {"pairs": "pairs", "share": lambda row: f"{row['share']:.1%}"}
        columns.update({names[key].replace("_", " "): short(key, 2) for key in scales})
        yield grid("What the fit implies, on average", implied, columns)


def deviation_blocks(fit: Document) -> Iterator[Element]:
    rows = fit.get("implied_standard_deviations", [])
    columns: dict[str, Cell] = {"rows": "rows", "share": lambda row: f"{row['share']:.1%}"}
    if fit["family"] != "gaussian":  # where it is only the square
        columns["dispersion"] = "dispersion"
    columns.update({"std. deviation": "standard_deviation", **limits(fit)})
    yield grid("Standard deviations that the fit implies, on average", rows, columns)
    if rows and (share := sum(row["share"] for row in rows)) < 1 - 1e-9:
        yield f"These are the {len(rows)} commonest kinds of row, which hold {share:.1%} of all."


def _cv(result: Document) -> Iterator[Element]:
    yield (
        f"{result['folds']}-fold cross-validation over {counted(result['n_clusters'], 'cluster')}, "
        f"{counted(result['repeats'], 'repeat')}, seed {result['seed']}; "
        f"{counted(result['failed_fits'], 'failed fit')}."
    )
    labels: dict[str, Cell] = {"prediction": "prediction", "metric": "metric"}
    rows = sorted(result["scores"], key=lambda row: (row["prediction"] != "marginal", row["metric"]))
    yield grid(
        "Scores (lower is better)", rows, {**labels, "model": "model", "mean": "mean", "sd over repeats": "sd"}, 3
    )
    columns: dict[str, Cell] = {"difference": "difference", "std. error": "std_error", "p": "p_value"}
    yield grid("The spec minus each rival", result["differences"], {"rival": "against", **labels, **columns}, 3)
    yield "Marginal predictions use a row's covariates; conditional ones also use the rest of its cluster."


def _diagnose(result: Document) -> Iterator[Element]:
    rows, name = result["subgroups"], {"subgroup": "subgroup"}
    sizes: dict[str, Cell] = {"pairs": "n_pairs", "groups": "n_groups"}
    yield grid(
        "Correlation", rows, {**name, **sizes, **{key: short(key) for key in ("observed", "fitted", "residual")}}
    )
    robust = {"t": short("statistic", 2), "p": "p_value", "Holm p": "p_adjusted"}
    naive = {"naive t": short("naive_statistic", 2), "naive p": "naive_p_value"}
    yield grid("Is the residual correlation 0?", rows, {**name, **robust, **naive})
    if rows:
        yield "The naive test ignores that pairs share rows; rely on the robust t."
    if fitted := [row["subgroup"] for row in rows if row["in_model"]]:
        yield f"Already in the model, so the test says little: {'; '.join(fitted)}."
    if result["suggestion"]:
        yield f"Try this line in the spec:  {result['suggestion']}"
    columns: dict[str, Cell] = {"by": "by", "test": "test", "ratio": short("ratio", 2), **_test_columns()}
    title = "Is the residual variance equal? (F tests; the ratio is highest to lowest)"
    yield grid(title, result["variances"], {**columns, "Holm p": "p_adjusted"}, 2)
    if change := result["dispersion_suggestion"]:
        yield from (f"Try this line in the spec:  {line}" for line in change.splitlines())
        yield "Unequal variances distort the correlations, so model them first and then diagnose again."
    yield influence_grid(result.get("influence", []))


def influence_grid(rows: list[Row]) -> Grid:
    columns: dict[str, Cell] = {"cluster": "cluster", "part": "part", "term most moved": "term", "rows": "n_rows"}
    columns.update({"change": "change", "in std. errors": short("change_in_std_errors", 2)})
    return grid("Estimates without one cluster", rows, columns, 3)


def _test_columns() -> dict[str, Cell]:
    def df(row: Row) -> str:
        return f"{row['df']:.3g}" + ("" if row["df_denominator"] is None else f", {round(row['df_denominator'], 1):g}")

    return {"statistic": short("statistic", 2), "df": df, "p": "p_value"}


def _test(result: Document) -> Iterator[Element]:
    rows = result["tests"]
    references = " or ".join(dict.fromkeys(row["reference"] for row in rows))
    title = f"{'Type III ' if result['type3'] else ''}Wald tests ({references}, {result['std_errors']} errors)"
    yield from _pooling(result)
    yield grid(title, rows, {"part": "part", "term": "term", **_test_columns()}, 2)
    contained = [row for row in rows if row["holds_at"]]
    where: dict[str, Cell] = {"part": "part", "term": "term", "its test holds at": "holds_at"}
    yield grid("Terms that are also in an interaction", contained, where, 3)
    if not result["type3"] and any(row["part"] != "correlation" for row in contained):
        yield "--type3 tests each of these averaged over the terms that it interacts with."
    columns: dict[str, Cell] = {"constraint": "term", "estimate": "estimate", "std. error": "std_error"}
    single = [row for row in rows if row["part"] == "constraint" and row["estimate"] is not None]
    yield grid("Left side minus right side", single, {**columns, **limits(result)})


def _means(result: Document) -> Iterator[Element]:
    def level_of(name: str) -> Cell:
        return lambda row: row["at"][name]

    def estimate(row: Row) -> str:
        return "not estimable" if row["estimate"] is None else number(row["estimate"])

    yield " ".join([result["averaged_over"], f"Standard errors: {result['std_errors']}.", *_pooling(result)])
    means, contrasts = result["means"], result["contrasts"]
    # A space keeps a column's name apart from any header that is spelt like it.
    levels = {f"{name} ": level_of(name) for name in means[0]["at"]}
    numbers: dict[str, Cell] = {"estimate": estimate, "s.e.": "std_error", **limits(result)}
    if any(row["df"] for row in means):
        numbers["df"] = lambda row: "-" if row["df"] is None else f"{round(row['df'], 1):g}"
    scale = " on the link scale" if result["scale"] == "link" else ""
    yield grid(f"Means{scale}", means, {**levels, **numbers}, len(levels))
    if contrasts:
        compared, kind = next(iter(means[0]["at"])), contrasts[0]["contrast"]
        sign = "-" if kind == "difference" else "/"
        levels[f"{compared} "] = lambda row: f"{row['at'][compared]} {sign} {row['reference']}"
        tests: dict[str, Cell] = {"p": "p_value", **({"Holm p": "p_adjusted"} if len(contrasts) > 1 else {})}
        title = f"{kind.replace('-', ' ').capitalize()}s{scale}"
        yield grid(title, contrasts, {**levels, **numbers, **tests}, len(levels))


def _compare(result: Document) -> Iterator[Element]:
    yield f"{counted(result['n_obs'], 'row')} in {counted(result['n_clusters'], 'cluster')}."
    figures = [key for key in result["models"][0] if key[0].isupper() or key == "difference"]
    columns = {"model": "model", "terms": "n_parameters", **{key: short(key, 2) for key in figures}, "rank": "rank"}
    yield grid(f"Ranked by {result['ranked_by']} (lower is better)" if figures else "Models", result["models"], columns)
    if "CIC" in figures:
        yield "To choose among correlation structures for one mean, prefer the lowest CIC."
    yield grid(
        "Nested models",
        result["tests"],
        {"smaller": "smaller", "larger": "larger", "test": "test", **_test_columns()},
        3,
    )


def _simulate(result: Document) -> Iterator[Element]:
    if "data" in result:
        yield from _long_table("Simulated data", result["data"])
        return
    yield (
        f"{counted(result['replicates'], 'replicate')} of {counted(result['n_clusters'], 'cluster')}, seed "
        f"{result['seed']}, {result['std_errors']} errors: {result['converged']:.1%} gave an estimate."
        + ("" if result["level"] == 0.95 else f" Coverage and power are those of {percent(result['level'])} intervals.")
    )
    columns: dict[str, Cell] = {
        "term": "term",
        "truth": "truth",
        "bias": "bias",
        "sd": "sd",
        "mean error": "mean_std_error",
    }
    columns.update(coverage=short("coverage"), power=short("power"))
    for part in dict.fromkeys(row["part"] for row in result["parameters"]):
        yield grid(part.capitalize(), [row for row in result["parameters"] if row["part"] == part], columns)


def _long_table(title: str, frame: Any) -> Iterator[Element]:
    rows = plain(frame.head(SHOWN_ROWS).to_dict("records"))
    yield grid(title, rows, {name: name for name in frame.columns}, 2 if "contrast" in frame.columns else 1)
    if len(frame) > SHOWN_ROWS:
        yield f"The first {SHOWN_ROWS} of {len(frame):,} rows; CSV and JSON hold them all."


def _predict(result: Document) -> Iterator[Element]:
    title = result["what"].capitalize()
    if result["what"] == "effects":
        title += f", averaged over {counted(result['n_obs'], 'row')}"
    if result["level"] != 0.95:
        title += f", with {percent(result['level'])} intervals"
    yield from _pooling(result)
    yield from _long_table(title, result["predictions"].drop(columns="statistic", errors="ignore"))


def _check(result: Document) -> Iterator[Element]:
    how = ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in result["read"].items())
    yield f"Read {counted(result['n_rows'], 'row')} from {result['file']} ({how})."
    if count := result.get("n_imputations"):
        yield f"They hold {count:,} imputations of the same rows. What follows describes the first."
    lines = [f"Using {rows_sentence(result)}", sizes_sentence(result["cluster_sizes"])]
    yield " ".join([*lines, *_levels_sentence(result["spec"], result["response_levels"])])

    def values(row: Row) -> str:
        return (
            f"{row['n_levels']:,}: {listing(row['levels'], 12)}" if row["levels"] else f"{row['min']} to {row['max']}"
        )

    yield grid(
        "Columns", result["columns"], {"column": "column", "type": "type", "values": values, "missing": "n_missing"}, 3
    )
    yield from missingness_blocks(result["missingness"], result["spec"])
    yield grid("Terms", result["terms"], {"part": "part", "term": "term"}, 2)


def missingness_blocks(found: Row | None, spec: Row) -> Iterator[Element]:
    if found is None:
        return
    time, total = spec["time"], found["n_complete"] + found["n_dropout"] + found["n_gaps"]
    if found["n_never_seen"]:
        yield f"The counts below leave out {counted(found['n_never_seen'], 'cluster')} with no row in use."
    if found["n_complete"] == total:
        yield f"Every cluster is seen at all {len(found['times'])} values of {time}."
        return
    yield (
        f"Of {counted(total, 'cluster')}, seen at every {time}: {found['n_complete']:,}; leaving for good: "
        f"{found['n_dropout']:,}; starting late or with gaps: {found['n_gaps']:,}."
    )
    columns: dict[str, Cell] = {"time": "time", "seen": "n_seen", "share": lambda row: f"{row['n_seen'] / total:.1%}"}
    yield grid(f"Clusters at each {time}", found["times"], {**columns, "seen then or later": "n_remaining"})
    title = "Patterns (x seen, . not)"
    if len(found["patterns"]) < found["n_patterns"]:
        title += f", the commonest of {found['n_patterns']:,}"
    yield grid(title, found["patterns"], {"pattern": "pattern", "kind": "kind", "clusters": "n_clusters"}, 2)


def _example(result: Document) -> Iterator[Element]:
    yield grid("Examples", result["examples"], {"name": "name", "estimator": "estimator", "about": "about"}, 3)
    yield "`gcr example NAME FOLDER` writes one as spec.yaml and data.csv."


_VIEWS: dict[str, Callable[[Document], Iterator[Element]]] = {
    "gcr-fit": _fit,
    "gcr-cv": _cv,
    "gcr-diagnose": _diagnose,
    "gcr-test": _test,
    "gcr-means": _means,
    "gcr-compare": _compare,
    "gcr-simulate": _simulate,
    "gcr-predict": _predict,
    "gcr-check": _check,
    "gcr-example": _example,
}
