"""Files whose columns have types of their own: Parquet, Stata, SAS and SPSS."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lexis.errors import DataError, DataWarning, LexisError, listing, warn
from lexis.io.encodings import decode, find_encoding
from lexis.io.sources import check_shape

# A table, and for some of its columns the labels of their codes.
Labelled = tuple[pd.DataFrame, dict[str, dict[Any, str]]]

_SAS_DATE = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|[BE]8601DA|IS8601DA|WORDDAT[EX]|WEEKDAT[EX]|MONYY"
)
_SAS_DATETIME = re.compile(r"DATETIME|DATEAMPM|[BE]8601DT|IS8601DT")


def read_parquet(path: Path, encoding: str | None) -> Labelled:
    import pyarrow.parquet as pq

    with path.open("rb") as source:
        file = pq.ParquetFile(source, page_checksum_verification=True)
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas(date_as_object=False)
    # An index with a name is a column, often the id.
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True), {}


def read_stata(path: Path, encoding: str | None) -> Labelled:
    with path.open("rb") as file:
        release = re.search(rb"<release>(\d+)", file.read(64))
    with pd.read_stata(path, iterator=True, convert_categoricals=False, compression=None) as reader:
        frame, label_sets = reader.read(), reader.value_labels()
        # A set of labels has a name of its own, and pandas does not publish whose it is.
        owners = zip(frame.columns, _detail(reader, "_lbllist"), strict=True) if label_sets else ()
    labels = {name: label_sets[owner] for name, owner in owners if owner in label_sets}
    if release and int(release[1]) >= 118:
        return frame, labels
    return _recoded(frame, labels, encoding)


def read_sas(path: Path, encoding: str | None) -> Labelled:
    with pd.read_sas(path, format="sas7bdat", encoding="latin-1", iterator=True) as reader:
        frame, declared = reader.read(), _detail(reader, "inferred_encoding")
        if len(frame) != (rows := _detail(reader, "row_count")):
            raise EOFError(f"{len(frame):,} of {rows:,} rows are there")
    return _recoded(frame, {}, encoding or (None if "unknown" in declared else declared))


def read_transport(path: Path, encoding: str | None) -> Labelled:
    content = path.read_bytes()
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB", content)) > 1:
        raise DataError("The file holds several data sets. Export the one that you need alone.")
    if len(content) % 80:
        raise EOFError("its length is not a multiple of 80 bytes")
    if content.startswith(b"HEADER RECORD*******LIBV8"):
        reading = _pyreadstat("SAS transport files of version 8").read_xport
        return reading(str(path), encoding=encoding)[0], {}
    with pd.read_sas(path, format="xport", encoding="latin-1", iterator=True) as reader:
        # pandas takes blank text in the last row for padding, and then loses that row.
        records, width = (
            content[_detail(reader, "record_start") :],
            _detail(reader, "record_length"),
        )
        whole, rest = divmod(len(records), width)
        if records[len(records) - rest :].strip(b" "):
            raise EOFError("the last row is incomplete")
        filled = -(-len(records.rstrip(b" ")) // width)
        reader.nobs = rows = min(whole, max(filled, (len(records) - 80) // width + 1))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
            frame = reader.read() if rows else pd.DataFrame(columns=_detail(reader, "columns"))
    if len(frame) != rows:
        raise _unsuited_pandas(f"reads {len(frame):,} of the file's {rows:,} rows")
    for name, field in zip(frame.columns, _detail(reader, "fields"), strict=True):
        if frame[name].dtype.kind != "f":
            continue
        # pandas also reads 0 as the least number of IBM's format, and leaves dates as numbers.
        frame[name] = frame[name].mask(frame[name].abs() < 1e-78, 0.0)
        display = field["nform"].decode("latin-1").upper()
        for pattern, seconds in ((_SAS_DATE, 86_400), (_SAS_DATETIME, 1)):
            if pattern.fullmatch(display):
                elapsed = np.round(frame[name].to_numpy() * seconds * 1000).astype(
                    "timedelta64[ms]"
                )
                frame[name] = np.datetime64("1960-01-01") + elapsed
    return _recoded(frame, {}, encoding)


def read_spss(path: Path, encoding: str | None) -> Labelled:
    frame, about = _pyreadstat("SPSS files").read_sav(str(path), encoding=encoding)
    return frame, about.variable_value_labels


def apply_labels(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Codes as a categorical of their labels, in the order of the codes."""
    codes = sorted(values.dropna().unique())
    named = {code: labels[code].strip() for code in codes if code in labels}
    if not named:
        return values
    if len(named) < len(codes) or len(set(named.values())) < len(named):
        warn(
            f"Column {values.name!r} keeps its codes, because they do not each have a label of "
            f"their own; there are {listing(f'{c} = {text}' for c, text in named.items())}. List "
            "codes that mean 'unknown' in missing=, or ask for codes with labels=False.",
            DataWarning,
        )
        return values
    return values.map(named).astype(pd.CategoricalDtype(list(named.values())))


def _recoded(
    frame: pd.DataFrame, labels: dict[str, dict[Any, str]], encoding: str | None
) -> Labelled:
    """Text that was read as Latin-1, which keeps every byte, in its true encoding."""
    columns = [name for name, values in frame.items() if values.dtype.kind == "O"]
    texts = [*frame.columns, *(text for names in labels.values() for text in names.values())]
    for name in columns:
        texts.extend(frame[name].dropna().unique())
    raw = {t: t.encode("latin-1") for t in texts if isinstance(t, str) and not t.isascii()}
    if not raw:
        return frame, labels
    encoding = encoding or find_encoding(b"\n".join(raw.values()))
    true = {text: decode(content, encoding) for text, content in raw.items()}
    for name in columns:
        frame[name] = frame[name].map(lambda text: true.get(text, text))
    return frame.rename(columns=true), {
        true.get(name, name): {code: true.get(text, text) for code, text in names.items()}
        for name, names in labels.items()
    }


def _detail(reader: Any, name: str) -> Any:
    """An attribute of a pandas reader that is needed here, but that pandas does not promise."""
    if not hasattr(reader, name):
        raise _unsuited_pandas(f"lacks {type(reader).__name__}.{name}")
    return getattr(reader, name)


def _unsuited_pandas(problem: str) -> LexisError:
    return LexisError(
        f"lexis cannot read this format with pandas {pd.__version__}, which {problem}. Upgrade "
        "lexis, install an earlier pandas, or export the table as CSV."
    )


def _pyreadstat(files: str) -> Any:
    try:
        import pyreadstat
    except ImportError:
        raise LexisError(
            f"{files} need the extra 'spss'. Install it with: pip install pyreadstat"
        ) from None
    return pyreadstat


READERS = {
    "Parquet": read_parquet,
    "Stata": read_stata,
    "SAS": read_sas,
    "SAS transport": read_transport,
    "SPSS": read_spss,
}
