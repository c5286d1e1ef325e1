"""Warnings about what the reader left in a file although it looks relevant."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping

from unrolled.errors import InputError
from unrolled.files import guesses, parts, twins
from unrolled.files.arrangement import Arrangement
from unrolled.files.channel import Channel
from unrolled.files.layout import LETTERS
from unrolled.files.system_options import STATED
from unrolled.files.tree import Leaf

_UNIT = "(db|dbm|dbw|w|mw|watts?|lin|linear)?"
_ALIASES = {
    "power": "((tx|transmit|max|total|bs)*(power|pwr|pow)(max|limit|budget|tx|total)?"
    f"|p(t|tx|max|tot|total|bs)?|snr){_UNIT}",
    "noise": "(noise(power|pwr|pow|var|variance|floor|level|std|figure)?"
    f"|sigma[n2]*(sq|sqr|squared?)?|[np]0|no|pn|nvar){_UNIT}",
    "capacity": "(fronthaul|backhaul|fh)?(capacity|cap)|fronthaul(rate|limit)?|c(fh|max|r)?",
    "weights": "(user|rate)?weights?|priorit(y|ies)",
    "serving": "serving(sets?|mask|matrix|aps?|bs|rrhs?|cells?)?|(user)?association",
    "antenna_power": f"(per)?ant(enna)?(power|pwr|pow)(max|limit)?{_UNIT}",
    "min_rates": "(min(imum)?|target|qos)rates?|r(ate)?(min|targets?)|qos",
    "rf_chains": "(n|num|no)?(rf)?chains?|(n|num|nt)rf",
    "phase_bits": "(n|num|phase)bits|phaseresolution",
    "objective": "objective",
}
"""Names that people give a setting, in lower case and without separators."""
_SIZES = {
    "k": "k|(n|num|no)(users?|ues?)|users",
    "r": "(n|num|no)(rrhs?|aps?|bs)|rrhs",
    "m": "(n|num|no)(ant|antennas?)|nt|antennas",
}
_USER_ANTENNAS = "(n|num|no)(rx|receive|user|ue)ant(ennas?)?|nrx?"
_DELAYS = re.compile(r"\b(taus?|delays?|toa)\b")
_PATHS = re.compile(r"^a$|\b(cir|paths?|taps?)\b")
_LOSSES = re.compile(r"path ?loss|large ?scale|^pl( db)?$|shadow")
_SMALL = 4096
_NAMED = 4


def _last_words(name: str) -> str:
    return " ".join(twins.words(re.split(r"[.@]", re.sub(r"(?<=\w\w)\{[^}]*\}", "", name))[-1]))


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:_NAMED])) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def _called(pattern: str, words: Mapping[str, str]) -> list[str]:
    """The names whose last `words`, without separators, match `pattern`."""
    return [name for name, last in words.items() if re.fullmatch(pattern, last.replace(" ", ""))]


def stated_sizes(found: Mapping[str, Leaf]) -> dict[str, int]:
    """The numbers of users, RRHs and antennas that variables such as `K` give, by layout letter."""
    words = {name: _last_words(name) for name, leaf in found.items() if (leaf.kind, leaf.size) == ("real", 1)}
    values = {letter: float(found[name].value()) for letter in _SIZES for name in _called(_SIZES[letter], words)}
    return {letter: int(value) for letter, value in values.items() if value.is_integer() and value > 0}


def _settings(words: Mapping[str, str], left: Mapping[str, Leaf], settled: set[str]) -> Iterator[str]:
    for key in (key for key in STATED if key not in settled):
        called = _called(_ALIASES.get(key, key.replace("_", "")), words)
        names = [name for name in called if left[name].kind != "complex" and 0 < left[name].size <= _SMALL]
        if names:
            first = left[names[0]]
            value = f" ({float(first.value()):g})" if (first.kind, first.size, len(names)) == ("real", 1, 1) else ""
            other = f" or system.{key}_dbm" * (key in ("power", "noise"))
            yield f"left {_some(names)}{value} and used the default {key}; to use it, set system.{key}{other}"


def _user_antennas(words: Mapping[str, str], left: Mapping[str, Leaf], axes: Arrangement) -> Iterator[str]:
    for name in _called(_USER_ANTENNAS, words):
        count = float(left[name].value()) if (left[name].kind, left[name].size) == ("real", 1) else 1
        if count > 1 and (count in axes.stored or axes.stored_users % count == 0):
            yield (
                f"left {name!r} ({count:g}) and gave each user one antenna; if they have more, put a in "
                "file.layout or set system.user_antennas"
            )


def _paths(channel: Channel, words: Mapping[str, str], left: Mapping[str, Leaf], axes: Arrangement) -> Iterator[str]:
    delays = [name for name, leaf in left.items() if _DELAYS.search(words[name]) and leaf.kind == "real"]
    called = bool(_PATHS.search(_last_words(channel.name)))
    remedy = "save the frequency response, the sum over paths of a exp(-2j pi f tau), and set file.variable to that"
    matching = [name for name in delays if len(left[name].shape) > 2 and left[name].shape[-1] == axes.size["t"] > 1]
    if matching and called:
        raise InputError(f"{channel.name!r} holds the coefficients of paths whose delays are {matching[0]!r}; {remedy}")
    # The delays of this channel's paths have only axes that it has too, and among them that of the paths.
    long, paths = {n: Counter(x for x in left[n].shape if x > 1) for n in delays}, {axes.size[c] for c in "bts"}
    if delays := [name for name in delays if long[name] <= Counter(axes.stored) and paths & set(long[name])]:
        yield f"left {_some(delays)}, which look like path delays; if {channel.name!r} has an axis of paths, {remedy}"
    elif called and (axes.size["t"] > 1 or (_last_words(channel.name) != "a" and max(axes.shape[:2]) > 1)):
        yield f"{channel.name!r} is named like path coefficients; if it has an axis of paths or taps, {remedy}"


def warnings_about(
    channel: Channel, left: Mapping[str, Leaf], arrangement: Arrangement, settled: set[str]
) -> Iterator[str]:
    """`left` holds the variables that were not used, and `settled` the settings that the user or the file gave."""
    words = {name: _last_words(name) for name in left}
    yield from _settings(words, left, settled)
    if "user_antennas" not in settled and "a" not in arrangement.letters:
        yield from _user_antennas(words, left, arrangement)
    yield from _paths(channel, words, left, arrangement)
    if losses := [name for name, leaf in left.items() if _LOSSES.search(words[name]) and leaf.kind == "real"]:
        yield (
            f"left {_some(losses)}, which looks like path loss; if {channel.name!r} lacks it, multiply it in or "
            "scale system.noise"
        )
    for letter, count in stated_sizes(left).items():
        read = arrangement.shape["bskrm".index(letter)]
        own = [length for c, length in zip(arrangement.letters, arrangement.stored, strict=True) if c == letter]
        if count not in (read, arrangement.size[letter], *own) and (count in arrangement.stored or letter == "r"):
            yield (
                f"the file speaks of {count} {LETTERS[letter]} and {channel.name!r} was read with {read}; "
                "check file.layout and file.rrhs"
            )


def real_warning(channel: Channel, leaf: Leaf, found: Mapping[str, Leaf]) -> str:
    """The warning for a channel without an imaginary part, with the likeliest places of that part."""
    first, stored = channel.selection.parts[0]
    alike = {name: each for name, each in found.items() if (each.kind, each.shape) == ("real", stored.shape)}
    others = [name for name in alike if name not in channel.used]
    remedies = ["set file.imag to the variable or file that holds it" + f", such as {_some(others)}" * bool(others)]
    if firsts := [name for name, (second, _) in parts.twin_names(alike).items() if second == first]:
        remedies = [f"it is itself the second part of {firsts[0]!r}, so set file.variable to that"]
    if stored.kind == "real" and 2 in leaf.shape:
        remedies.append("put c in file.layout for an axis of length 2 that holds the two parts")
    shapes = {how: ",".join(map(str, each.shape)) for how, each in guesses.with_part_axis(leaf).items()}
    remedies += [f"if {how}, set 'file.shape=[{shape}]' and mark the new axis with c" for how, shape in shapes.items()]
    return f"{channel.name!r} has no imaginary part and was read as a real channel; {', or '.join(remedies)}"
