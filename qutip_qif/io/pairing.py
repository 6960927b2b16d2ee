"""Which error bar belongs to which signal, and in what unit it is."""

import re

from .. import _checks as check
from . import names, units
from .columns import Columns

_WIDER = r"(?i)(?<![\d.])[2-9] ?-?(sigma|σ)|\d\d ?%"


def split_off_errors(columns: Columns, taken: list[int]) -> tuple[list[int], list[int]]:
    """The free columns, as possible signals and as errors. ``taken`` are signals already."""
    free, words = columns.free(), columns.words
    signals, errors = columns.candidates("time"), columns.matching(names.ERROR, free)

    def is_differential(i: int) -> bool:  # "dI" beside "I"
        return any(words[i].replace(" ", "") == f"d{own}".replace(" ", "") for own in words if own)

    either = [
        i for i in signals if re.search(names.ERROR_OR_SIGNAL, words[i]) or is_differential(i)
    ]
    plain = [i for i in [*taken, *signals] if i not in either and not columns.is_condition(i)]
    if len(plain) > len(errors):
        errors += [i for i in either if columns.table.column(i).min() >= 0]
    return [i for i in signals if i not in errors], sorted(errors)


def _owners(columns: Columns, error: int, others: list[int]) -> list[int] | None:
    """The columns that an error's name points to, or None if it names none, as "error" does."""
    if columns.words[error] == "±":  # as in a sentence, it follows its value
        return [max((i for i in others if i < error), default=-1)]
    own = {i: names.tokens(columns.words[i]) for i in others}

    def holders(word: str) -> set[int]:
        def stands_for(token: str) -> bool:
            return word in (token, f"d{token}") or (len(word) > 2 and token.startswith(word))

        return {i for i in others if any(map(stands_for, own[i]))}

    # A word that no column has, such as "statistical", tells nothing unless it is a channel.
    telling = [
        word
        for word in names.subject(columns.words[error])
        if holders(word) or (names.is_channel(word) and word not in ("1", "z"))
    ]
    if not telling:
        return None
    fitting = set.intersection(*map(holders, telling))
    shortest = min((len(own[i]) for i in fitting), default=0)
    return sorted(i for i in fitting if len(own[i]) == shortest)


def error_of(
    columns: Columns, signal: int, signals: list[int], errors: list[int], argument: str
) -> int | None:
    """The error of one of the ``signals``: by its name, or else a guess from the columns' order."""
    others = [i for i in range(columns.table.width) if i not in errors]
    owners = {error: _owners(columns, error, others) for error in errors}
    found = [error for error in errors if owners[error] == [signal]]
    is_stated = True
    if not found:
        lacking = [i for i in sorted(signals) if [i] not in owners.values()]
        loose = [e for e, own in owners.items() if own is None or (len(own) > 1 and signal in own)]
        if len(loose) == len(lacking):
            found = [loose[lacking.index(signal)]]
        elif len(loose) > len(lacking):
            found = sorted(loose, key=lambda e: not columns.words[e].startswith("err"))
        else:  # it follows its signal, or else all of them and is the main one's
            found = [e for e in loose if signal == (e - 1 if e - 1 in lacking[:-1] else signals[0])]
        # Errors that name no signal are plain enough for one signal, or if each follows its own.
        is_stated = len(lacking) == 1 or (len(loose) == len(lacking) and found == [signal + 1])
    if not (found := [error for error in found if not columns.is_taken(error)]):
        return None
    if owners[found[0]] is None:  # "phase error" names a quantity that the file does not hold
        subject = " ".join(names.subject(columns.words[found[0]]))
        is_stated &= not re.search(names.OTHER_QUANTITY, subject)
        is_stated &= columns.kind(found[0]) in (None, "level", columns.kind(signal))
    if is_stated and columns.matching(names.ERROR, found):
        return columns.role(argument, columns.matching("^err(or)?$", found), found)
    return columns.guess(argument, found[0])


def warn_if_wider(columns: Columns, error: int) -> None:
    """Tell of error bars that say that they span more than one standard deviation."""
    name, label = columns.table.name(error), columns.table.label(error)
    if re.search(_WIDER, name) and not re.search(r"68 ?%", name):
        check.warn(f"{columns.table.path}: {label} is read as it is, and fits take it for 1 sigma")


def error_scale(columns: Columns, error: int, signal: int, argument: str) -> float:
    """The factor that takes an error to the unit of its signal."""
    name, label = columns.table.name(error), columns.table.label(error)
    warn_if_wider(columns, error)
    own = units.of_signal(re.sub(_WIDER, "", name))
    other = units.of_signal(columns.table.name(signal))
    if own and other and own[0] == other[0]:
        return own[1] / other[1]
    relative = re.search(r"\b(rel|relative|fractional)\b", columns.words[error])
    if relative or (own and (other or own[0] == "%")):
        problem = f"{label} is not in the unit of its signal"
        raise columns.refusal(problem, f"{argument}={error} to take it as it is")
    return 1.0
