"""Typed columns from a text table, a Parquet file or a DataFrame. Needs the `recordings` extra."""

import contextlib
import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxrisk._base.extras import require_extra
from jaxrisk.recordings._delimited import GROUPED, Delimited
from jaxrisk.recordings._files import check_rows, check_size
from jaxrisk.recordings._tracks import Labels, Tracks, key_of

_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_SUMS = {"total", "totals", "grand total", "subtotal", "sum", "mean", "average"}
_TEXTS = ("id", "kind", "scene", "stamp", "lane", "edge", "carrier")
_NEVER_BLANK = ("id", "x", "y", "time", "frame", "scene", "stamp")
_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d[T ]\d")


def _label(value: Any) -> str:
    return "" if pd.isna(value) else str(value).strip()


def _labels(codes: np.ndarray, names: list[str]) -> Labels:
    """A column of whole numbers turns into floats as soon as it has a blank, but "1.0" beside "1.1" is a name."""
    if all(re.fullmatch(r"(-?\d+([.,]0+)?)?", name) for name in names):
        return Labels(codes, names).renamed(lambda name: re.sub(r"[.,]0+$", "", name))
    return Labels(codes, names)


class Table:
    def __init__(self, names: Sequence[Any], content: Any, path: Path | None) -> None:
        self.names, self.path, self._content = list(names), path, content
        self._keys = [key_of(name) for name in names]
        self.place = "line" if isinstance(content, Delimited) else "row"
        self._decimal = content.decimal if isinstance(content, Delimited) else None

    def has(self, *names: str) -> bool:
        return all(key_of(name) in self._keys for name in names)

    def describe(self) -> str:
        return f"its columns are {', '.join(repr(str(name)[:30]) for name in self.names[:30])}"

    def beside(self, ending: str, needed: Sequence[str]) -> "Table | None":
        """The table NN_`ending` that goes with NN_tracks.csv."""
        if self.path is None or not (
            match := re.match(r"(.*)tracks", self.path.name, re.IGNORECASE)
        ):
            return None
        names = {f"{match[1]}{ending}{suffix}".lower() for suffix in (".csv", ".csv.gz")}
        found = [each for each in sorted(self.path.parent.iterdir()) if each.name.lower() in names]
        return open_table(found[0], [needed]) if found else None

    def _index(self, name: str) -> int:
        found = [index for index, each in enumerate(self.names) if each == name]
        found = found or [index for index, key in enumerate(self._keys) if key == key_of(name)]
        if len(found) != 1:
            raise ValueError(
                f"it has {len(found) or 'no'} columns named {name!r}; {self.describe()}"
            )
        return found[0]

    def _chunks(self, indices: list[int]) -> Iterator[tuple[np.ndarray, list[Any]]]:
        if isinstance(self._content, Delimited):
            for lines, rows in self._content.chunks():
                yield (
                    np.array(lines),
                    [list(map(operator.itemgetter(index), rows)) for index in indices],
                )
            return
        if isinstance(self._content, pd.DataFrame):
            columns = [self._content.iloc[:, index] for index in indices]
        else:
            with _parquet_errors():
                table = self._content.read(list({self.names[index] for index in indices}))
            columns = [table[self.names[index]].to_pandas() for index in indices]
        if len(columns[0]):
            yield np.arange(len(columns[0])), columns

    def _number(self, cell: Any, name: str, line: int) -> float:
        text = "" if pd.isna(cell) else str(cell).strip().replace("\u2212", "-")
        if text.lower() in _BLANKS:
            return np.nan
        hint = ""
        if re.fullmatch(r"[-+]?\d{1,3}([\s'’]\d{3})+([.,]\d*)?", text):
            text = re.sub(r"[\s'’]", "", text)
        if self._decimal == ",":
            if re.fullmatch(r"[-+]?[1-9]\d{0,2}((\.\d{3})+,\d+|(\.\d{3}){2,})", text):
                text = text.replace(".", "")
            hint = "; the rest of the table has decimal commas" if "." in text else ""
            text = "?" if hint else text.replace(",", ".")
        elif GROUPED.fullmatch(text):
            # Only beside decimal points is the comma surely a thousands separator.
            if "." in text or (self._decimal == "." and self._content.separator == ","):
                text = text.replace(",", "")
            hint = "; its comma could mark decimals or thousands"
        try:
            return float(text)
        except ValueError:
            raise ValueError(
                f"{self.place} {line}: {name} is {str(cell)[:40]!r}, not a number{hint}"
            ) from None

    def _numbers(self, cells: Any, name: str, lines: np.ndarray, *, is_time: bool) -> np.ndarray:
        if isinstance(cells, pd.Series):
            if cells.dtype.kind in "mM":
                if not is_time:
                    raise ValueError(f"{name} holds dates or durations; give it as 'time'")
                return _seconds(cells)
            if cells.dtype.kind in "iuf":
                return cells.to_numpy(np.float64, na_value=np.nan, copy=True)
            cells = cells.tolist()
        if is_time and _DATE.match(str(cells[0])):
            return _seconds(
                pd.to_datetime(pd.Series(cells), format="ISO8601", utc=True, errors="coerce")
            )
        with contextlib.suppress(ValueError, TypeError):
            if self._decimal != ",":
                return np.array([cell if cell != "" else "nan" for cell in cells], np.float64)
            if not any("." in cell for cell in cells):
                return np.array([cell.replace(",", ".") or "nan" for cell in cells], np.float64)
        return np.array(
            [self._number(cell, name, line) for cell, line in zip(cells, lines, strict=True)]
        )

    def load(
        self, columns: Mapping[str, str], *, dates: bool = False, only_with: str = ""
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Each row's place in the file, and under each of our names its `Labels` or its numbers.

        Rows that are blank are left out, or with `only_with` those that are blank under that name.
        """
        places, count = [], 0
        parts: dict[str, list[np.ndarray]] = {ours: [] for ours in columns}
        seen: dict[str, dict[str, int]] = {ours: {} for ours in columns if ours in _TEXTS}
        for lines, chunk in self._chunks([self._index(name) for name in columns.values()]):
            check_rows(count := count + len(lines))
            blanks = {}
            for (ours, name), cells in zip(columns.items(), chunk, strict=True):
                if ours in seen:
                    codes, values = pd.factorize(
                        pd.Series(cells, dtype=object), use_na_sentinel=False
                    )
                    known = [
                        seen[ours].setdefault(_label(value), len(seen[ours])) for value in values
                    ]
                    column = np.array(known, np.int32)[codes]
                    blanks[ours] = column == seen[ours].get("", -1)
                else:
                    column = self._numbers(cells, name, lines, is_time=dates and ours == "time")
                    if np.isinf(column).any():
                        raise ValueError(
                            f"{self.place} {lines[np.isinf(column)][0]}: {name} is infinite"
                        )
                    if ours in ("x", "y", "time") and _is_rounded(cells, column):
                        raise ValueError(
                            f"{name} is {cells.dtype}, too coarse for its values; keep it in float64"
                        )
                    blanks[ours] = np.isnan(column)
                parts[ours].append(column)
            filled = ~blanks[only_with] if only_with else ~np.all(list(blanks.values()), axis=0)
            for ours, name in columns.items():
                if ours in _NEVER_BLANK and (lacking := blanks[ours] & filled).any():
                    raise ValueError(f"{self.place} {lines[lacking][0]}: {name} has no value")
                parts[ours][-1] = parts[ours][-1][filled]
            places.append(lines[filled])
        if not places or not (only_with or sum(map(len, places))):
            raise ValueError("it has no rows")
        loaded: dict[str, Any] = {ours: np.concatenate(parts.pop(ours)) for ours in columns}
        return np.concatenate(places), loaded | {
            ours: _labels(loaded[ours], list(seen[ours])) for ours in seen
        }

    def tracks(self, needed: Mapping[str, str], *, dates: bool = False, **optional: str) -> Tracks:
        """Both map our names to the table's. The values are still in the table's units."""
        present = {ours: name for ours, name in optional.items() if self.has(name)}
        lines, values = self.load({**needed, **present}, dates=dates)
        ids, kinds, scenes = values.pop("id"), values.pop("kind", None), values.pop("scene", None)
        found = Tracks(lines, ids, values, kinds, scenes=scenes, place=self.place)
        for code, name in enumerate(ids.names):
            if (
                name.lower().rstrip(":") in _SUMS
                and len(rows := np.flatnonzero(ids.codes == code)) == 1
            ):
                raise ValueError(
                    f"{found.at(rows[0])} is a spreadsheet's {name!r} row, not a road user; delete it"
                )
        if garbled := [
            name for each in (ids, kinds, scenes) if each for name in each.names if "\\x" in name
        ]:
            found.notices.append(
                f"Some of its text is not UTF-8, and is kept with escapes, such as {garbled[0]}."
            )
        return found


def _is_rounded(cells: Any, column: np.ndarray) -> bool:
    """In float32, map coordinates are off by up to a quarter of a metre, and times since 1970 by a minute."""
    is_narrow = (
        isinstance(cells, pd.Series) and cells.dtype.kind == "f" and cells.dtype.itemsize < 8
    )
    return is_narrow and bool((np.abs(column) > (2**17 if cells.dtype.itemsize == 4 else 16)).any())


def _seconds(times: Any) -> np.ndarray:
    if times.dtype.kind == "M":
        times = pd.to_datetime(times, utc=True) - pd.Timestamp(0, tz="UTC")
    return times.dt.total_seconds().to_numpy(np.float64, na_value=np.nan, copy=True)


@contextlib.contextmanager
def _parquet_errors() -> Iterator[None]:
    import pyarrow

    try:
        yield
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(
            f"it is a damaged Parquet file ({' '.join(str(error).split())[:200]})"
        ) from None


def open_table(
    source: Any, wanted: Sequence[Sequence[str]], headerless: dict[int, Sequence[str]] | None = None
) -> Table:
    """`source` is a path or a DataFrame. In text, `wanted` and `headerless` find the header."""
    if not isinstance(source, Path):
        if levels := [
            name for name in source.index.names if name is not None and name not in source.columns
        ]:
            source = source.reset_index(levels)
        return Table(source.columns, source, None)
    check_size(source)
    with source.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    if not is_parquet:
        text = Delimited(source, wanted, headerless or {})
        return Table(text.names, text, source)
    require_extra("recordings", "pyarrow")
    from pyarrow import parquet

    with _parquet_errors():
        content = parquet.ParquetFile(source)
    check_rows(content.metadata.num_rows)
    return Table(content.schema_arrow.names, content, source)
