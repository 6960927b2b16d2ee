"""A column's role and unit, by one rule for all the readers."""

import numbers
import re
import unicodedata
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._display import printable
from . import names, units
from .header import UNIT_LINE
from .sweeps import Order, is_counter, order_of
from .table import Table

T = TypeVar("T")
Choice = str | int | None
#: The rule of every reader. The manual prints it.
EVIDENCE = """\
1. A column that you give as an argument has that role.
2. Else the role goes to the column whose header states it: by a plain word, such as "tau", "signal"
   or "error", or by its unit. If only one column is left for it, that one has it.
3. Anything else is a guess. The file is read, and a warning names the guess and the argument that
   settles it."""
_FACTOR = r"(?i)[x×*] ?1(\.0*)?(e[+-]?\d|0 ?(\^|\*\*))|\blog ?(10)?\b"
_SENTENCE = re.compile(r"(?i)\W*(?:all |the )?([\w ]+?)(?: is| are)?(?: given)? in (\S+?)[.,;\s]*")
_AXIS_LINES = {"x": "x|horizontal|time|frequency", "y": "y|vertical"}


class Columns:
    """Gives a table's columns their roles, and keeps a line that tells what was read."""

    def __init__(self, table: Table) -> None:
        self.table, self.named = table, bool(table.header.names)
        self.words = [names.words(table.name(i)) for i in range(table.width)]
        self._taken: set[int] = set()
        self._said: list[str] = []
        self._guesses: dict[str, int] = {}

    def refusal(self, problem: str, advice: str) -> ValueError:
        """An error that lists the columns, and names the argument that would settle it."""
        table = self.table
        found = ", ".join(f"{i}: {table.name(i)[:40]!r}" for i in range(min(table.width, 30)))
        if not self.named:
            found = f"0 to {table.width - 1}, with no header"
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
                (self.words, names.words(plain)),
            )
            by_tier = ([i for i, name in enumerate(tier) if name == key] for tier, key in tiers)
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

    def is_taken(self, column: int) -> bool:
        """Whether a column has a role."""
        return column in self._taken

    def kind(self, column: int) -> str | None:
        """The kind of the unit that a column's name states."""
        name = self.table.name(column)
        return next((k for k, parse in units.KINDS.items() if units.in_header(name, parse)), None)

    def counts(self, column: int) -> bool:
        """Whether a column counts up by one."""
        return is_counter(self.table.cells(column))

    def order(self, column: int) -> Order:
        """How much a column looks like a sweep."""
        return order_of(self.table.cells(column))

    def is_condition(self, column: int) -> bool:
        """Whether a column's name is that of something logged beside the data."""
        plain = self.words[column]
        sample_size = plain == "count" and "mean" in self.words  # as pandas aggregates
        logged = re.search(names.CONDITION, plain) and not re.search(names.MEASURED, plain)
        return bool(sample_size or logged) and self.kind(column) != "density"

    def _is_index(self, column: int) -> bool:
        """Whether a column is named as a running index is, and holds one."""
        if not re.fullmatch(names.INDEX, self.words[column]):
            return False
        if self.kind(column) and self.words[column] not in ("index", "idx"):
            return False
        whole = all(re.fullmatch(r"\d+([.,]0*([eE][+]\d+)?)?", c) for c in self.table.cells(column))
        return self.counts(column) or (whole and not (column and self.words[column] == "n"))

    def free(self) -> list[int]:
        """The columns that have no role yet, and are neither a running index nor remarks."""

        def is_data(i: int) -> bool:
            if i < len(self.table.header.names) and (
                self._is_index(i) or re.fullmatch(names.REMARK, self.words[i])
            ):
                return False
            return not self.named or any(re.match(r"[+-]?[.,]?\d", c) for c in self.table.cells(i))

        return [i for i in range(self.table.width) if i not in self._taken and is_data(i)]

    def matching(self, pattern: str, among: list[int]) -> list[int]:
        """Those of some columns whose words hold a pattern."""
        return [i for i in among if re.search(pattern, self.words[i])]

    def guess(self, argument: str, column: int) -> int:
        """Give a column a role that nothing states. :meth:`finish` warns of it."""
        self._guesses[argument] = column
        return self.take(column)

    def role(self, argument: str, stated: list[int], possible: list[int]) -> int:
        """Apply the rule to the columns that state a role, and to all that could have it.

        Both lists have the likeliest first.
        """
        # A column that is left only because of an earlier guess is a guess too.
        if len(found := stated or possible) == 1 and (stated or self.named or not self._guesses):
            return self.take(found[0])
        found = found or self.free() or [i for i in range(self.table.width) if i not in self._taken]
        if not found:
            raise self.refusal(f"no column is left for {argument}", "fewer columns other roles")
        return self.guess(argument, found[0])

    def axis(self, argument: str, pattern: str) -> int:
        """The column of the "time" or of the "frequency", whose names fit ``pattern``."""
        if not self.named:
            # A first column that only counts the rows may stand before the sweep.
            is_index = self.table.width > 2 and self.counts(0) and self.order(1) == Order.REGULAR
            self._taken |= {0} if is_index else set()
            return self.role(argument, [], self.free())

        def could_be(i: int) -> bool:
            if self.kind(i) not in (None, argument) or re.search(names.ERROR, self.words[i]):
                return False
            ends_so = self.kind(i) and re.search(f"({pattern})$", self.words[i])
            return bool(ends_so or not re.search(names.MEASURED, self.words[i]))

        possible = [i for i in self.free() if could_be(i)]
        swept = [
            i for i in possible if self.order(i) != Order.CONSTANT and not self.is_condition(i)
        ]
        possible = swept or possible
        named = self.matching(pattern, possible)
        with_unit = [i for i in possible if self.kind(i) == argument]
        # A unit states the role only in the first column of data: in "B (mT), T2 (us)" it does not.
        leading = [i for i in with_unit if i == possible[0]]
        stated = sorted({*leading, *([i for i in named if i in with_unit] or named)})
        if stated or len(self.free()) + len(self._taken) > 1:
            in_order = sorted(
                possible, key=lambda i: (i not in with_unit, self.order(i) < Order.RISING)
            )
            return self.role(argument, stated, in_order)
        return self.guess(argument, min({0, *self.free()} - self._taken, default=0))  # an index

    def candidates(self, axis_kind: str | None = None) -> list[int]:
        """The free columns that could hold measured values."""
        uncertain = f"{names.ERROR}|{names.OTHER_UNCERTAINTY}"
        free = [i for i in self.free() if not re.search(uncertain, self.words[i])]

        def is_values(i: int) -> bool:
            is_axis = axis_kind is not None and self.kind(i) == axis_kind
            is_axis |= axis_kind == "time" and self.words[i].endswith(" time")
            is_index = len(free) > 1 and self.counts(i)
            return bool(re.search(names.MEASURED, self.words[i])) or not (is_axis or is_index)

        return [i for i in free if is_values(i)]

    def single(self, argument: str, among: list[int], pattern: str) -> int:
        """The one of some columns whose whole name fits ``pattern``, by the rule."""
        among = [i for i in among if not self.is_condition(i)] or among
        return self.role(argument, self.matching(f"^({pattern})$", among), among)

    def warn_of_unused(self, unused: list[int], argument: str) -> None:
        """Tell of columns of data that were passed over on the reader's own judgement."""
        unused = [
            i
            for i in unused
            if i not in self._taken and not self.is_condition(i) and self.order(i) != Order.CONSTANT
        ]
        if unused:
            check.warn(
                f"{self.table.path}: not read: {', '.join(map(self.table.label, unused[:8]))}. "
                f"Give {argument}= to choose the columns yourself"
            )

    def stated(self, column: int, axis: str) -> list[str]:
        """What could be a column's unit: from its name, and from lines such as "x-Unit;Hz"."""
        owners = f"{_AXIS_LINES.get(axis, axis)}|{re.escape(self.words[column]) or axis}"
        lines = filter(None, map(UNIT_LINE.match, self.table.preamble))
        above = [line[2].strip() for line in lines if re.fullmatch(owners, line[1].lower())]
        sentences = filter(None, map(_SENTENCE.fullmatch, self.table.preamble))
        told = [line[2] for line in sentences if re.fullmatch(f"({owners})s?", line[1].lower())]
        return [*units.written(self.table.name(column)), *above, *filter(units.kind_of, told)]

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
        if given is None and "mhz" in found[0][1]:
            check.warn(f"{self.table.path}: 'mhz' is taken for MHz; give {argument}= to settle it")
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
            if units.kind_of(text) and (text != name or len(name) > 1):
                raise ValueError(f"{where} contradicts the {text!r} of {self.table.label(column)}")
        if unknown := [text for text in explicit if text.casefold() != given.casefold()]:
            check.warn(
                f"{where} is used in place of the stated {unknown[0]!r}; check that they agree"
            )

    def read(self, role: str, column: int, conversion: str = "") -> Array:
        """A column's numbers."""
        self.say(f"{role} from {self.table.label(column)}" + f" ({conversion})" * bool(conversion))
        return self.table.column(column)

    def say(self, text: str) -> None:
        """Add to the line that tells what was read."""
        self._said.append(text)

    def finish(self) -> str:
        """Warn of the guesses, and return what was read in one line."""
        if self._guesses:
            table = self.table
            guesses = ", ".join(f"{name} is {table.label(i)}" for name, i in self._guesses.items())
            settled = ", ".join(f"{name}={i}" for name, i in self._guesses.items())
            misfit = f" ({table.header.unclear[:80]!r} does not fit them)"
            check.warn(
                f"{table.path}: the header does not state the columns' roles"
                f"{misfit if table.header.unclear else ''}, so the guess is that {guesses}. Give "
                f"{settled}, or other columns, to settle it"
            )
        unused = [self.table.label(i) for i in range(self.table.width) if i not in self._taken]
        rest = f"; not used: {', '.join(unused[:8])}" + ", …" * (len(unused) > 8) if unused else ""
        said = printable("; ".join(self._said) + rest)
        return f"{self.table.path}: {len(self.table.rows):,} rows; {said}"


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, str):
        return one == other
    probe = np.array([3.0])
    sizes = [unit(probe, probe)[0] if callable(unit) else unit for unit in (one, other)]
    return bool(np.isclose(sizes[0], sizes[1], atol=0))


def frequencies(columns: Columns, axis: int | None, unit: str | None) -> Array:
    """The frequencies in MHz, from the chosen column or from the one that is stated."""
    if axis is None:
        axis = columns.axis("frequency", names.FREQUENCY)
    scale, text = columns.unit(axis, units.frequency, "frequency_unit", unit, "'Hz' or 'rad/s'")
    if (
        re.search(r"omega|ω|angular", columns.words[axis])
        and "rad" not in text.lower()
        and unit is None
    ):
        problem = f"{columns.table.label(axis)} is called angular, but is in {text}"
        raise columns.refusal(
            problem, f"frequency_unit={text!r} if it counts cycles, or correct the header"
        )
    return scale * columns.read("frequency", axis, f"{text} → MHz")
