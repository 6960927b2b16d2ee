"""Tables of protocols and the ⟨σz⟩ that each one measured."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from pathlib import Path

from .. import _checks as check
from .._checks import Array
from ..control import sequences
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..design.bands import bandpass
from .columns import Choice, Columns
from .names import CONDITION, ERROR, INDEX, REMARK
from .pairing import warn_if_wider
from .sources import Source, is_path, table_of
from .storage import load
from .units import frequency, time_in_any_case

#: The names that state each role.
_ROLES = {
    "protocol": r"protocol|sequence",
    "z": r"z|sigma z|σz",
    "error": rf"(z )?({ERROR}|delta|dz)( z)?",
    "duration": r"duration",
    "pulses": r"(n |number of )?pulses",
    "pi_duration": r"pi duration",
    "center": r"center|centre",
    "cutoff": r"cutoff",
}
_UNITS = {
    "duration": time_in_any_case,
    "pi_duration": time_in_any_case,
    "center": frequency,
    "cutoff": frequency,
}
_KINDS = ("qif", "ramsey", "hahn", "cp", "cpmg", "xy4", "xy8", "udd")


class Decays(tuple[list[Protocol], Array, Array]):
    """The protocols, their values and the errors."""

    source = ""  #: Which columns and units were read.


def read_decays(
    path: Source,
    *,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    sheet: Choice = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Decays:
    r"""Read protocols and their measured ⟨σz⟩, for :func:`reconstruct_spectrum`.

    The header names the columns "protocol", "z" and "error". A protocol is a file from
    :func:`save`, relative to the table, or one of ramsey, hahn, cp, cpmg, xy4, xy8, udd and
    qif. Those need the column "duration (unit)", and as they apply "pulses",
    "pi_duration (unit)", "center (unit)" and "cutoff (unit)".

    Parameters
    ----------
    path, sheet, encoding, decimal
        As for :func:`read_spectrum`.
    columns : dict, optional
        For any of those roles, its column by name or by number from 0, as ``{"z": "contrast"}``.
    units : dict, optional
        For any of them, its unit if the file does not say, as ``{"duration": "us"}``.

    Returns
    -------
    protocols : list of Protocol
        With times in µs.
    values, errors : ndarray
        The three together have a ``source``, which tells what was read.

    Examples
    --------
    >>> text = "protocol,duration (us),pulses,pi_duration (ns),z,error\ncpmg,4,8,32,0.9,0.01\n"
    >>> _ = open("decays.csv", "w").write(text)
    >>> qif.io.read_decays("decays.csv")[0] == [qif.cpmg(8, 4.0)]
    True
    """
    table, given_units = table_of(path, encoding, decimal, sheet, None), dict(units or {})
    roles, folder = Columns(table), Path(path).parent if is_path(path) else Path()
    chosen = {
        check.choice("each key of columns", role, _ROLES): roles.chosen(
            f"columns[{role!r}]", choice
        )
        for role, choice in (columns or {}).items()
    }
    for role in given_units:
        check.choice("each key of units", role, _UNITS)

    usual = "|".join([*_ROLES.values(), INDEX, REMARK])

    @functools.cache
    def column(role: str) -> tuple[int, float]:
        """A role's column and the factor of its unit. A table needs only those that it uses."""
        if (place := chosen.get(role)) is None:
            free = [i for i in range(table.width) if not roles.is_taken(i)]
            # The role's own word, then a name that starts with it, and only then another word.
            own = role.replace("_", " ")
            patterns = (
                f"^{own}$",
                rf"^{own}\b(?!.*({ERROR}|{CONDITION}|rate))",
                f"^({_ROLES[role]})$",
            )
            tiers = (roles.matching(pattern, free) for pattern in patterns)
            found: list[int] = next(filter(None, tiers), [])
            found = [i for i in found if roles.words[i] != "±" or i == column("z")[0] + 1]
            unknown = [i for i in roles.free() if not re.fullmatch(usual, roles.words[i])]
            if found:
                place = roles.role(f"columns[{role!r}]", found, [])
            elif role == "z" and unknown:
                place = roles.guess("columns['z']", unknown[0])
            elif role == "duration" and (times := [i for i in unknown if roles.kind(i) == "time"]):
                place = roles.guess("columns['duration']", times[0])
            else:
                problem = f"no column is named {role!r}"
                raise roles.refusal(problem, f"columns={{{role!r}: a name or a number}}")
        if role == "error":
            warn_if_wider(roles, place)
        scale, unit = 1.0, ""
        if role in _UNITS:
            argument, examples = f"units[{role!r}]", "'us' or 'MHz'"
            scale, unit = roles.unit(place, _UNITS[role], argument, given_units.get(role), examples)
        elif "%" in table.name(place):
            scale, unit = 0.01, "%"
        roles.say(f"{role} from {table.label(place)}" + f" (in {unit})" * bool(unit))
        return place, scale

    def value(row: int, role: str) -> float:
        place, scale = column(role)
        return table.number(row, place) * scale

    def protocol(row: int) -> Protocol:
        kind = table.text(row, column("protocol")[0])
        if kind.lower().endswith(".json"):
            return load(folder / kind)
        kind, duration = check.choice("protocol", kind.lower(), _KINDS), value(row, "duration")
        if kind == "qif":
            return synthesize(bandpass(value(row, "center"), value(row, "cutoff"), duration))
        counts = [] if kind in ("ramsey", "hahn") else [value(row, "pulses")]
        whole = [int(n) if n.is_integer() else n for n in counts]
        return getattr(sequences, kind)(*whole, duration, pi_duration=value(row, "pi_duration"))

    protocols, width = [], len(table.header.names)
    for row, (_, cells) in enumerate(table.rows):
        if len(cells) > width > 0:
            raise table.error(row, f"{len(cells)} cells under {width} headers")
        try:
            protocols.append(protocol(row))
        except (ValueError, TypeError) as error:
            if str(error).startswith(str(table.path)):
                raise
            raise table.error(row, str(error)) from None
    z, errors = (table.column(place) * scale for place, scale in map(column, ("z", "error")))
    if column("z")[1] != column("error")[1]:
        raise ValueError(f"{table.path}: only one of z and its error is in %; state both alike")
    # Any other setting, even one that never changes, may be meant to alter the protocols.
    unread = [
        table.label(i)
        for i, name in enumerate(roles.words)
        if not (roles.is_taken(i) or re.fullmatch(usual, name) or roles.is_condition(i))
    ]
    if unread and not columns:
        check.warn(
            f"{table.path}: not read: {', '.join(unread[:8])}. For other settings, name protocols "
            "that save() wrote"
        )
    decays = Decays((protocols, z, errors))
    decays.source = roles.finish()
    return decays
