"""What a column's name says it holds."""

import re
from dataclasses import dataclass
from enum import Enum, auto

from stagewise.tables.cells import plain


class Role(Enum):
    DOSE = auto()
    N = auto()
    RESPONSE = auto()
    ALIVE = auto()
    STAGE = auto()
    SUMMARY = auto()
    """Worked out from other columns: a mean, a standard deviation."""
    LABEL = auto()
    """Tells replicates or subjects apart, or comments on them."""
    GROUP = auto()
    """Tells experiments apart, which must not be pooled unasked."""
    UNKNOWN = auto()


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_DOSE = _words(
    "dose doses dosage conc concs concn concentration concentrations substrate stimulus logdose "
    "ldose logconc"
)
_WEAK_DOSE = _words("x s level treatment exposure height")
_N = _words(
    "n total totals tot subjects exposed tested treated trials animals insects organisms "
    "individuals ntot ntotal nexposed"
)
_WEAK_N = _words("number num no size")
_EXPOSURE = _words("exposure cells area volume offset")
_RESPONSE = _words("response responses resp responded responding responders result outcome y")
_BINARY = _words(
    "dead death deaths died killed kill kills mortality mort affected positive positives events "
    "successes immobile immobilised immobilized ndead fired"
)
_OF_KIND = {
    "binary": (_BINARY, _words("r count status go effect")),
    "count": (
        _words("count counts colonies cfu plaques events offspring aberrations dicentrics"),
        _BINARY | _words("number alive survivors total"),
    ),
    "rate": (_words("rate rates velocity activity v0 vo"), _words("v signal")),
}
_ALIVE = _words(
    "alive survived survivors surviving survival live living nalive unaffected negative negatives "
    "nonresponders mobile failures"
)
_SHARE = _words("% percent percentage pct perc proportion prop fraction frac")
_SPREAD = _words(
    "sd se sem std stdev stddev cv variance var deviation error corrected expected fitted "
    "predicted probit logit"
)
_MEAN = _words("mean average avg median sum")
_LABEL = _words(
    "rep reps replicate tank vial beaker jar dish cage block batch plate well id row index run "
    "shot animal subject sample trial note notes comment comments remarks operator source "
    "recorded unit units"
)
TIME = _words(
    "time times hour hours hr hrs h day days min minutes week weeks duration timepoint reading"
)
_GROUP = TIME | _words(
    "strain group sex species population clone line compound chemical drug genotype enzyme "
    "inhibitor condition site month date experiment state"
)


@dataclass(frozen=True)
class Header:
    """`firm` is false where the name only hints at its role, and yields to a clearer one."""

    index: int
    name: str
    words: frozenset[str]
    role: Role
    firm: bool = True

    @classmethod
    def of(cls, index: int, name: str, kind: str) -> "Header":
        text = plain(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name))
        text = re.sub(r"\[s\]", "substrate", text)
        main = re.sub(r"(?<=.)[(\[].*", "", text)
        words = frozenset(re.findall(r"%|v0|[^\W\d_]+", main))
        role, firm = _role(words, main, kind)
        if role == Role.UNKNOWN and main != text:
            role, firm = _role(frozenset(re.findall(r"[^\W\d_]{3,}", text)), text, kind)
        return cls(
            index,
            " ".join(name.split()),
            words | (frozenset(re.findall(r"%|\w+", text)) & _SHARE),
            role,
            firm,
        )

    @property
    def is_share(self) -> bool:
        return bool(self.words & _SHARE)

    @property
    def is_percent(self) -> bool:
        return bool(self.words & _SHARE - {"proportion", "prop", "fraction", "frac"})

    @property
    def is_log(self) -> bool:
        return bool(self.words & {"log", "ln", "logdose", "ldose", "logconc"})

    @property
    def is_mean(self) -> bool:
        return bool(self.words & _MEAN - {"sum"}) and not self.words & _SPREAD

    def numbered(self) -> tuple[str, int] | None:
        """The stem and number of a name such as `rep 2`."""
        match = re.fullmatch(r"(\D*?)[\s_.#-]*(\d{1,2})(\s*[(\[].*)?", plain(self.name))
        return (match[1], int(match[2])) if match and not self.words & TIME else None

    def __str__(self) -> str:
        return f'"{self.name}"' if self.name else f"column {self.index + 1}"


def _role(words: frozenset[str], text: str, kind: str) -> tuple[Role, bool]:
    firm_response, weak_response = _OF_KIND.get(kind, _OF_KIND["binary"])
    binary, alone = kind == "binary", len(words - _SHARE) <= 1
    negated = re.match(r"(not|non)[\s_-]+\w|no[\s_-]+(response|go|effect)$", text)
    rules = [
        (words & _SPREAD, Role.SUMMARY, True),
        (
            words & _DOSE and not words & {"group", "inhibitor", "enzyme", "unit", "units", "id"},
            Role.DOSE,
            True,
        ),
        (words & _MEAN, Role.SUMMARY, True),
        (binary and (words & _ALIVE or negated), Role.ALIVE, True),
        (words & (_RESPONSE | firm_response) and not words & {"time", "date"}, Role.RESPONSE, True),
        (words == {"stage"}, Role.STAGE, True),
        (kind == "count" and words & _EXPOSURE, Role.N, True),
        (words & weak_response and alone, Role.RESPONSE, False),
        (words & _N or words == {"sample", "size"} or words == {"group", "size"}, Role.N, True),
        (binary and words & _SHARE and alone, Role.RESPONSE, False),
        (words & _GROUP, Role.GROUP, True),
        (words & _LABEL or text in ("", "#") or text.startswith("unnamed"), Role.LABEL, True),
        (words & _WEAK_DOSE and alone, Role.DOSE, False),
        (words & _WEAK_N, Role.N, False),
    ]
    return next(((role, firm) for applies, role, firm in rules if applies), (Role.UNKNOWN, False))
