"""Tells a file's format from its first bytes, and names the formats that gcr does not read."""

import re

from gcr_cli.errors import InputError
from gcr_cli.tables.source import ZIP, Source

# The format is never told from these; they only show that a file given as a spec is data.
DATA_ENDINGS = frozenset(
    f".{ending}"
    for group in ("csv tsv jsonl ndjson", "parquet feather arrow xlsx", "dta sav zsav por sas7bdat xpt", "gz zst zip")
    for ending in group.split()
)
PARQUET_START = rb"PAR1[\0\x15]"  # the letters alone could be the first name in a header
_READABLE = {
    "parquet": PARQUET_START,
    "feather": rb"ARROW1\0|FEA1.*\0|\xff\xff\xff\xff",
    "xlsx": re.escape(ZIP),  # `Source` has opened any other zip
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{40}ASCII SPSS PORT FILE|.{400,520}SPSSPORT",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "jsonl": rb'(\xef\xbb\xbf)?\s*((#|//|```)[^\n]*\n\s*)*\{ *"',  # the reader names any such line above
}
_FROM_R = "In R, load it and save the data frame with write.csv(data, 'data.csv', row.names = FALSE)."
_AS_CSV = "Export the table as CSV."
_UNPACK = "Unpack it, and name the table inside."
_OTHERS = (
    (rb"RD[XAB][23]\n", "an R workspace (.RData)", _FROM_R),
    (rb"[XB]\n\0{0,3}[\x02\x03]\0|A\n[23]\n\d{6}\n", "an R object (.rds)", _FROM_R),
    (rb"\xd0\xcf\x11\xe0", "an old (.xls) or protected Excel file", "Save it as .xlsx or CSV."),
    (rb"SQLite format 3\0", "an SQLite database", _AS_CSV),
    (rb".{8}DUCK..\0\0", "a DuckDB database", "Export the table with COPY name TO 'data.parquet'."),
    (rb"\0\x01\0\0Standard (Jet|ACE) DB", "an Access database", _AS_CSV),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", "Save the table with writetable(data, 'data.csv')."),
    (rb"\x89HDF\r\n|CDF[\x01\x02\x05]", "an HDF5 or NetCDF file", _AS_CSV),
    (rb"\x93NUMPY", "a NumPy array", "Save it as CSV, with a header."),
    (rb"\x80[\x02-\x05]", "a Python pickle", "In Python, save the data frame with to_parquet('data.parquet')."),
    (rb"ORC.*[\0-\x08]|Obj\x01", "an ORC or Avro file", "Convert it to Parquet."),
    (rb"\*\*COMPRESSED\*\*", "a SAS CPORT file", "In SAS, restore it with PROC CIMPORT, and use the .sas7bdat."),
    (rb".{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7z or RAR archive", _UNPACK),
    (rb"%PDF-", "a PDF document", _AS_CSV),
    (rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table))", "an XML or HTML page", _AS_CSV),
    (rb"\s*\[\s*[{\[]|\s*\{\s*\n", "JSON, but not one object a line", "Export it as JSON lines or CSV."),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with `git lfs pull`."),
)
_SAVED_RESULT = re.compile(rb'\s*\{\s*"format"\s*:\s*"gcr-')
_RESULT_WITH_ROWS = re.compile(rb'\s*\{\s*"format"\s*:\s*"gcr-(simulate|predict|cv)"')
_SHOWN_ROWS = re.compile(  # in Markdown, and as a terminal table
    rb"([^\n]*\n\n)?(\*\*[^\n]*\*\*\n\n\| [^\n]*\n\| :-- \|"
    rb"|Simulated data\n[^\n,;\t]*  |(Mean|Conditional|Pairs)(, with [^\n]*)?\n *(row|row_1|id)  )"
)
_YAML_START = re.compile(rb"(\xef\xbb\xbf)?((#[^\n]*|---\s?|[ \r]*)\n)*\w+ *:\s")
_SPEC_KEY = re.compile(rb"^(mean|family|cluster|estimator) *:", re.MULTILINE)


def find_format(source: Source) -> str:
    head = source.read(5000)
    if not head:
        raise InputError(f"{source.title} is empty.")
    if _RESULT_WITH_ROWS.match(head):
        return "json"
    if _SHOWN_ROWS.match(head):
        raise InputError(
            f"{source.title} is a table that gcr laid out for reading, which may lack rows and digits.",
            "Write it again with -o FILE.csv or -o FILE.parquet.",
        )
    if _SAVED_RESULT.match(head) or (_YAML_START.match(head) and len(set(_SPEC_KEY.findall(head))) > 1):
        raise InputError(f"{source.title} looks like a spec or a saved fit, not data.", "The order is SPEC, then DATA.")
    for name, magic in _READABLE.items():
        if re.match(magic, head, re.DOTALL):
            return name
    for magic, description, remedy in _OTHERS:
        if re.match(magic, head, re.DOTALL):
            raise InputError(f"{source.title} is {description}, which gcr does not read.", remedy)
    return "text"
