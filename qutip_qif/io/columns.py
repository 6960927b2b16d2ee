"""The one rule of the readers: a column's role and unit are given or stated, and never guessed."""

import numbers
import re
import unicodedata
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .. import _checks as check
from .._checks import Array
from . import units
from .table import Table, is_counter

T = TypeVar("T")
Choice = str | int | None
_INDEX = (
    r"|#|n|k|no|nr|num(ber)?|id|idx|index|row|line|points?|samples?|steps?|unnamed.*|level 0"
    r"|.* (index|idx|number|no)"
)
_REMARK = r"notes?|remarks?|comments?|labels?|date|timestamp"
ERROR = (
    r"\b(standard (error|deviation)|error ?bars?|std ?(dev|err)?\w*|[xyz]?err(ors?|s)?)\b"
    r"|\b(sd|se|sem|unc|uncert\w*|dy|delta)\b|(\bsigma\b|σ)(?! ?[xyz]\b)|±"
)
#: Words of what is measured. A column that has one is no axis, whatever its unit.
_MEASURED = (
    r"\b(signal|counts?|rate|contrast|psd|asd|noise|gain|amplitude|level|response|shift|width)\b"
)
_PLAIN = r"signal|contrast|psd|asd|gain|magnitude|s21|taps|h|coef\w*"
_CONDITIONS = r"\b(temp|temperature|field|pressure|humidity|laser|current|position)\b"
_FACTOR = r"(?i)[x×*] ?1(\.0*)?(e[+-]?\d|0 ?(\^|\*\*))|\blog ?(10)?\b"


def words(name: str) -> str:
    """A column's name as plain words in lower case, without its unit."""
    for text in units.bracketed(name):
        if not re.fullmatch(r"(?i:s\d\d|real|imag|mag|phase)|H", text):  # those are no units
            name = re.sub(rf"[(\[]\s*{re.escape(text)}\s*[)\]]", " ", name)
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})|(?<=[a-z]{3})(?=\d)", " ", name)
    parts = re.findall(r"[^\W_]+|[#±]", name)
    if (
        len(parts) > 1
        and any(parse(parts[-1]) for parse in units.KINDS.values())
        and parts[-1] != "power"
    ):
        parts = parts[: -2 if parts[-2] == "in" else -1]
    return " ".join(parts).lower()


class Columns:
    """Gives a table's columns their roles, and keeps a line that tells what was read."""

    def __init__(self, table: Table) -> None:
        self.table, self.named = table, bool(table.header.names)
        self.words = [words(table.name(i)) for i in range(table.width)]
        self._taken: set[int] = set()
        self._said: list[str] = []

    def refusal(self, problem: str, advice: str) -> ValueError:
        """An error that lists the columns, and names the argument that would settle it."""
        table = self.table
        found = ", ".join(f"{i}: {table.name(i)[:40]!r}" for i in range(min(table.width, 30)))
        if not self.named:
            found = f"0 to {table.width - 1}, with no header"
        if table.header.unclear:
            found = f"0 to {table.width - 1}, which {table.header.unclear[:80]!r} does not fit"
        return ValueError(f"{table.path}: {problem}. The columns are {found}; give {advice}")

    def chosen(self, argument: str, choice: Choice) -> int | None:
        """The column that the user named or numbered, if they did."""
        if choice is None:
            return None
        if isinstance(choice, numbers.Integral):
            matches = [check.count(argument, choice, 0, self.table.width - 1)]
        else:
            check.instance(argument, choice, str, "give a column's name, or its number from 0")
            plain = unicodedata.normalize("NFKC", str(choice)).strip()
            tiers = (
                (self.table.header.names, plain),
                (self.table.header.aliases, plain),
                (self.words, words(plain)),
            )
            by_tier = ([i for i, name in enumerate(names) if name == key] for names, key in tiers)
            matches = next(filter(None, by_tier), [])
        if len(matches) != 1:
            problem = f"{len(matches)} columns are called {choice!r}"
            raise self.refusal(problem, f"{argument}= a name or a number")
        if matches[0] in self._taken:
            raise self.refusal(
                f"{self.table.label(matches[0])} has two roles", f"another {argument}="
            )
        return self.take(matches[0])

    def take(self, column: int) -> int:
        """Mark a column as having its role."""
        self._taken.add(column)
        return column

    def kind(self, column: int) -> str | None:
        """The kind of the unit that a column's name states."""
        name = self.table.name(column)
        return next((k for k, parse in units.KINDS.items() if units.in_header(name, parse)), None)

    def counts(self, column: int) -> bool:
        """Whether a column counts up by one."""
        return is_counter([self.table.text(row, column) for row in range(len(self.table.rows))])

    def free(self) -> list[int]:
        """The columns that have no role yet, and are neither a running index nor remarks."""

        def is_data(i: int) -> bool:
            if not self.named:
                return True
            if self.kind(i) and self.words[i] not in ("index", "idx"):
                return True
            if re.fullmatch(_INDEX, self.words[i]) or re.fullmatch(_REMARK, self.words[i]):
                return False
            return any(
                re.match(r"[+-]?[.,]?\d", self.table.text(row, i))
                for row in range(len(self.table.rows))
            )

        return [i for i in range(self.table.width) if i not in self._taken and is_data(i)]

    def matching(self, pattern: str, among: list[int]) -> list[int]:
        """Those of some columns whose words hold a pattern."""
        return [i for i in among if re.search(pattern, self.words[i])]

    def axis(self, argument: str, kind: str, pattern: str) -> int:
        """The column of the time or the frequency, by its name or by a documented layout."""
        free, advice = self.free(), f"{argument}= a name or a number"
        if self.table.header.unclear:
            raise self.refusal("the header is not understood", advice)
        if not self.named:
            if self.table.width > 2 and self.counts(0) and self._looks_swept(1):
                raise self.refusal(f"column 0 may be the {kind} or a running index", advice)
            return self.take(0)

        def could_be(i: int) -> bool:
            if self.kind(i) not in (None, kind) or re.search(ERROR, self.words[i]):
                return False
            ends_so = self.kind(i) and re.search(f"({pattern})$", self.words[i])
            return bool(ends_so or not re.search(_MEASURED, self.words[i]))

        found = [i for i in self.matching(pattern, free) if could_be(i)]
        if not found and free and could_be(first := free[0]):
            stated = self.kind(first) == kind or self.words[first] in ("x", "x value")
            found = [first] * stated
        # A column with such a unit that comes first may be the real axis, under an unknown name.
        if len(found) == 1:
            found = [
                i for i in free if i < found[0] and self.kind(i) == kind and could_be(i)
            ] + found
        if len(found) != 1:
            several = " and ".join(map(self.table.label, found))
            problem = (
                f"the {kind} could be {several}"
                if found
                else f"no column states that it is the {kind}"
            )
            raise self.refusal(problem, advice)
        return self.take(found[0])

    def _looks_swept(self, column: int) -> bool:
        values = self.table.column(column)
        steps = np.diff(values)
        if steps.size > 1 and np.allclose(steps, steps[0], atol=0):
            return steps.size > 2 or steps[0] > 0
        # A rising signal has errors beside it that are smaller than its range.
        like_signal = (
            np.abs(values).max() <= 2 and self.table.column(column + 1).max() < np.ptp(values) / 2
        )
        return bool(np.all(steps > 0) and not like_signal)

    def candidates(self, axis_kind: str | None = None) -> list[int]:
        """The free columns that could hold measured values."""
        free = [i for i in self.free() if not re.search(ERROR, self.words[i])]
        measured = self.matching(_MEASURED, free)
        return [
            i
            for i in free
            if i in measured
            or not ((axis_kind and self.kind(i) == axis_kind) or (self._is_unnamed_index(i, free)))
        ]

    def _is_unnamed_index(self, column: int, free: list[int]) -> bool:
        return len(free) > 1 and self.counts(column)

    def single(self, argument: str, what: str, among: list[int], pattern: str) -> int:
        """The one column that is left, or the one whose whole name says that it is meant."""
        alone = len(among) == 1 and (len(self.candidates()) == 1 or self.kind(among[0]) == what)
        found = among if alone else self.matching(f"^({pattern})$", among)
        if len(found) == 1 and not re.fullmatch(_PLAIN, self.words[found[0]]):
            # A vaguer name does not outweigh an unknown one before it.
            found = [
                i for i in among if i < found[0] and not re.search(_CONDITIONS, self.words[i])
            ] + found
        if len(found) != 1 or self.table.header.unclear:
            raise self.refusal(
                f"it is not clear which column is the {what}", f"{argument}= a name or a number"
            )
        return self.take(found[0])

    def stated(self, column: int, axis: str) -> list[str]:
        """What could be a column's unit: from its name, and an instrument's "x-Unit" line."""
        owner = f"{axis}|{re.escape(self.words[column]) or axis}"
        pattern = rf'(?i)\W*(?:{owner})[- _]?units?\W*?[;,:=\t]\s*"?([^;,\t"]+)'
        lines = (re.match(pattern, line) for line in self.table.preamble)
        return [*units.written(self.table.name(column)), *(m[1].strip() for m in lines if m)]

    def unit(
        self,
        column: int,
        parse: Callable[[str], T | None],
        argument: str,
        given: str | None,
        examples: str,
        axis: str = "x",
    ) -> tuple[T, str]:
        """A column's conversion, and its unit as it was written."""
        label, texts = self.table.label(column), self.stated(column, axis)
        if given is not None and (not isinstance(given, str) or parse(given) is None):
            raise ValueError(f"{argument} must be a unit such as {examples}, got {given!r}")
        if re.search(_FACTOR, self.table.name(column)):  # the unit is then only half of the story
            if given is None:
                raise self.refusal(
                    f"{label} has a factor or a logarithm", f"{argument}= the whole unit"
                )
            check.warn(
                f"{self.table.path}: {argument}={given!r} is taken for all that {label} says"
            )
            return parse(given), given  # type: ignore[return-value]
        found = [(unit, text) for text in [*texts, *filter(None, [given])] if (unit := parse(text))]
        if not found:
            problem = f"{label} has no unit that is recognised for certain"
            raise self.refusal(problem, f"{argument}=, such as {examples}")
        if odd := next((text for unit, text in found if not _same(unit, found[0][0])), None):
            source = f"{argument}={given!r}" if odd == given else repr(odd)
            raise ValueError(
                f"{self.table.path}: {source} contradicts the {found[0][1]!r} of {label}"
            )
        if given is not None and len(found) == 1:
            self._check_override(column, argument, given, texts)
        return found[0]

    def _check_override(self, column: int, argument: str, given: str, texts: list[str]) -> None:
        """The file states no unit of this kind. It may state one of another, or an unknown one."""
        name, where = self.table.name(column), f"{self.table.path}: {argument}={given!r}"
        explicit = [*units.bracketed(name), *texts[len(units.written(name)) :]]
        if given.lower().startswith("db"):  # it says what the file's plain dB are relative to
            texts, explicit = (
                [t for t in each if t.lower() not in ("db", "dbc")] for each in (texts, explicit)
            )
        for text in texts:
            if any(parse(text) for parse in units.KINDS.values()) and (
                text != name or len(name) > 1
            ):
                raise ValueError(f"{where} contradicts the {text!r} of {self.table.label(column)}")
        if unknown := [text for text in explicit if text.casefold() != given.casefold()]:
            check.warn(
                f"{where} is used in place of the stated {unknown[0]!r}; check that they agree"
            )

    def in_other_units(self, first: int, second: int) -> bool:
        """Whether two columns that must share a unit state different ones."""
        names = [self.table.name(i) for i in (first, second)]
        stated = [
            re.findall(r"(?<![A-Za-z])([munk]?[VAT]|k?cps)(?![A-Za-z])", name) for name in names
        ]
        return (all(stated) and stated[0] != stated[1]) or ("%" in names[0]) != ("%" in names[1])

    def read(self, role: str, column: int, conversion: str = "") -> Array:
        """A column's numbers."""
        self.say(f"{role} from {self.table.label(column)}" + f" ({conversion})" * bool(conversion))
        return self.table.column(column)

    def say(self, text: str) -> None:
        """Add to the line that tells what was read."""
        self._said.append(text)

    @property
    def source(self) -> str:
        """What was read, in one line."""
        unused = [self.table.label(i) for i in range(self.table.width) if i not in self._taken]
        rest = f"; not used: {', '.join(unused[:8])}" + ", …" * (len(unused) > 8) if unused else ""
        return f"{self.table.path}: {len(self.table.rows):,} rows; {'; '.join(self._said)}{rest}"


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, str):
        return one == other
    probe = np.array([3.0])
    sizes = [unit(probe, probe)[0] if callable(unit) else unit for unit in (one, other)]
    return bool(np.isclose(sizes[0], sizes[1], atol=0))


def frequencies(columns: Columns, axis: int | None, unit: str | None) -> Array:
    """The frequencies in MHz, from the chosen column or from the one that is stated."""
    if axis is None:
        axis = columns.axis("frequency", "frequency", r"^f( \w+)?$|freq\w*|^offset$|\bomega|ω")
    scale, text = columns.unit(axis, units.frequency, "frequency_unit", unit, "'Hz' or 'rad/s'")
    if re.search(r"omega|ω|angular", columns.words[axis]) and "rad" not in text and unit is None:
        problem = f"{columns.table.label(axis)} is called angular, but is in {text}"
        raise columns.refusal(
            problem, f"frequency_unit={text!r} if it counts cycles, or correct the header"
        )
    return scale * columns.read("frequency", axis, f"{text} → MHz")
