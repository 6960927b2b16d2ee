"""The words by which a column's name tells its role, its channel, and whose error it is."""

import re

from . import units

INDEX = (
    r"|#|n|k|no|nr|num(ber)?|id|idx|index|row|line|points?|samples?|steps?|unnamed.*|level 0"
    r"|(?!photon|count).* (index|idx|number|no)"
)
REMARK = r"notes?|remarks?|comments?|labels?|date|timestamp"
TIME = (
    r"^t( \w+)?$|τ|pulse (length|width)"
    r"|\b(times?|taus?|delays?|duration|wait|spacing|evolution|controlled variable)\b"
)
FREQUENCY = r"^f( \w+)?$|freq\w*|^offset$|\bomega|ω"
SIGNAL = (
    r"((norm\w*|mean|avg) )?(signal|counts?|contrast|pl|fluorescence|photoluminescence|intensity"
    r"|population|values?|y|z|sigma z|σz)( norm\w*)?"
)
#: Words of what is measured. A column that has one is no axis, whatever its unit.
MEASURED = (
    r"\b(signal|counts?|rate|contrast|psd|asd|noise|gain|amplitude|level|response|shift|width)\b"
)
#: What marks the second signal of an alternating measurement.
SECOND = r"\b(2|alt\w*|ref\w*|flipped|background|bg|dark|baseline)\b"
#: What a lab logs beside its data.
CONDITION = (
    r"\b(temp|temperature|field|pressure|humidity|laser|position|shots|rep(etition)?s|averages"
    r"|sweeps|(integration|acquisition|exposure|dwell|elapsed|clock) time|elapsed|rbw)\b"
)
ERROR = (
    r"\b(standard (error|deviation)|error ?bars?|std\w*|(?!kerr\b)\w*err(ors?|s)?|err\w*"
    r"|sd|se|sem|unc|uncert\w*|dy)\b|(\b\d ?(sigma|σ)|\bsigma\b|σ)(?! ?[xyz]\b)|±"
)
OTHER_QUANTITY = rf"\b(phase|angle|freq\w*|time|delay|code|flags?)\b|{CONDITION}"
#: These are neither a signal nor a standard error.
OTHER_UNCERTAINTY = r"\b(ci|confidence|variance|var)\b"
#: These are errors beside a plain signal, and otherwise signals: "sigma_z" is either.
ERROR_OR_SIGNAL = r"(\bsigma|σ)(?= ?[xyz]\b)|\bdelta\b|δ"
_CHANNEL = rf"\d+|[a-dxz]|{SECOND}"


def words(name: str) -> str:
    """A column's name as plain words in lower case, without its unit."""
    for text in units.bracketed(name):
        if not re.fullmatch(r"(?i:s\d\d|real|imag|mag|phase|ch ?\d)|H", text):  # no units
            name = re.sub(rf"[(\[]\s*{re.escape(text)}\s*[)\]]", " ", name)
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})|(?<=[a-z]{3})(?=\d)", " ", name)
    parts = re.findall(r"[^\W_]+|[#±]", re.sub(r"\+/?-", "±", name))
    if len(parts) > 1 and units.kind_of(parts[-1]) and parts[-1] != "power":
        parts = parts[: -2 if parts[-2].lower() == "in" else -1]
    return " ".join(parts).lower()


def is_known(name: str) -> bool:
    """Whether a name states a unit, or is one that columns usually have."""
    plain = words(name)
    anywhere = (TIME, FREQUENCY, MEASURED, CONDITION, ERROR, r"^ref|\b(phase|real|imag|mag)")
    return bool(
        any(map(units.kind_of, units.written(name)))
        or re.fullmatch(rf"{INDEX}|{SIGNAL}|taps|coef\w*|[a-z]\d*|ch\d", plain)
        or any(re.search(pattern, plain) for pattern in anywhere)
    )


def tokens(plain: str) -> list[str]:
    """The words and numbers of a name, so that "ch2" and "error 2" share their 2."""
    return re.findall(r"[^\W\d_]+|\d+", plain)


def subject(plain: str) -> list[str]:
    """What an error's name says that it is the error of: "sig" for "sigerr"."""
    apart = re.sub(r"(?<=\w)(?<!std)(?=err(ors?|s)?\b)", " ", plain)
    return tokens(re.sub(f"{ERROR}|{ERROR_OR_SIGNAL}", " ", apart))


def is_channel(token: str) -> bool:
    """Whether a word tells one channel from another, as the 2 of "signal 2" does."""
    return bool(re.fullmatch(_CHANNEL, token))


def same_channel(one: str, other: str) -> bool:
    """Whether two names could be of one channel. A name that gives none fits any."""
    first, second = ({t for t in tokens(name) if is_channel(t)} for name in (one, other))
    return first <= second or second <= first
