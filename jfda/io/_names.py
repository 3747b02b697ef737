"""What a column's name, or a row's label, says about it."""

import re

_UNIT = r"(?:[ _.]{0,3}[(\[].*[)\]]|[ _.](?:m?s|sec|seconds|min|h|hours|days|months|years|nm))?"
UNITS = "second|minute|hour|day|week|month|year"
ID = re.compile(
    r"(?i)\.?id|ids|.*[ _.]id|(?:subject|subj|patient|participant|sample|curve)(?:id)?|name"
    r"|seqn|usubjid"
)
#: Names that head nothing but times.
AXIS = re.compile(
    rf"(?i)(?:t|times?|time[ _]?(?:point|stamp)|wave(?:length|number)|argvals){_UNIT}"
)
#: Names that head times, or else something known about each curve.
TIME = re.compile(rf"{AXIS.pattern}|(?:date(?:time)?|age|frame|(?:{UNITS})s?){_UNIT}")
#: Words in the name of an axis. They count only where no name is a usual one.
AXIS_WORD = re.compile(
    r"(?i)(?<![a-z])(?:time(?:stamp)?|wave(?:s|length|number)?s?|wvl?|wl|wn|lambda|nm|cm\^?-1|1/cm"
    r"|shift|freq(?:uency)?|m/z|ppm|2 ?theta|gait|percent|frame|elapsed|zeit)(?![a-z])"
)
#: Names of columns that number the rows of an instrument's table.
COUNTER = re.compile(
    r"(?i)#? ?(?:(?:frame|cycle|sample|scan|packet|reading) ?(?:#|n[or]\.?|number|counter)"
    r"|frames?|cycle|item|record|pixel|row|n[or]\.?|#)"
)
SUB_FRAME = re.compile(r"(?i)sub[ _]?frame")
#: Names of columns that say what kind of record each row is.
RECORD_TYPE = re.compile(r"(?i)(?:event|record)[ _]?type")
DEVICE = re.compile(r"(?i)device|transmitter|sensor")
TEMPERATURE = re.compile(r"(?i)(?:t ?[°º]|t [a-z]|temp(?:erature?)?(?![a-z])).*")
WELL = re.compile(r"(?i)[a-p]\d\d?|well[ _]?[a-p]?\d+")
#: When a plate reader is stopped early, it fills its table with empty reads at this time.
NO_TIME = re.compile("0?0:00:00")
VALUE = re.compile(rf"(?i)(?:y|\.?values?){_UNIT}")
#: What pandas and R call row names that were saved without a name.
UNNAMED = re.compile(r"(?i)|unnamed: \d+|\.\.\.1|index|level_0|__index_level_0__")
SUMMARY = re.compile(r"(?i)(?:(?:grand )?totals?|sum|mean|average|avg|st(?:d\.? ?)?dev\.?):?")
#: These may be names, such as Max or a country's code, unless they stand beside a summary.
SPREAD = re.compile(r"(?i)(?:s\.?[de]\.?|sem|std|%?cv%?|n|count|median|m(?:in|ax)(?:imum)?):?")
#: What a time becomes by accident: a missing value, a spreadsheet error, or words and a number.
DAMAGED_TIME = re.compile(r"NA|(?i:n/a|nan|null|-?inf(inity)?)|#[A-Z/0]{3,}[!?]?|.*[\s=][-\d.]*\d")
#: The first cell of a remark, as opposed to an id.
REMARK = re.compile(r"(?:#(?!\d)|[>~*=/%-]{2}|[~*©@]).*|(?!Unnamed: ).*:(?: .*)?", re.DOTALL)
UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[\d., ]*[°º][cf]?|%\w?|units?|-|a\.?u\.?|cm\^?-1|1/\w+"
    r"|(?:[kcmnuµμ]?(?:m|s|g|v|n|w|hz|pa|mol|l)|a|sec|min|hr?|hh:mm(?::ss)?|deg(?:rees?| ?c)?|rad"
    rf"|counts?|abs|od|rfu|rlu|bpm|mmhg|volts?|(?:{UNITS})s?)(?:[./*·^]?[²³2]|[./*·]\w{{1,3}}\S?)*"
)


def key(name: str) -> str:
    return " ".join(name.casefold().split())


def shape(name: str) -> str:
    """What s1 and s22 have in common."""
    return re.sub(r"\d+", "0", name)


def is_usual(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in (ID, TIME, COUNTER))


def suggests_axis(name: str) -> bool:
    return bool(TIME.fullmatch(name) or AXIS_WORD.search(name))


def among_wells(names: list[str]) -> list[int]:
    """The place of a plate's temperature, among names such as A1 or Sample 7."""
    warm = [k for k, name in enumerate(names) if TEMPERATURE.fullmatch(name)]
    if len(warm) != 1 or len(names) == 1:
        return []
    numbered = sum(bool(WELL.fullmatch(name) or re.search(r"\d", name)) for name in names)
    return warm if 2 * numbered >= len(names) or (warm == [0] and len(names) > 8) else []
