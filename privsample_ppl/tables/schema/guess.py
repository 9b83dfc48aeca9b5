"""What a guess at one column gives, and the words for no answer that every guess knows."""

import re
from dataclasses import dataclass, field

from privsample_ppl.tables.schema.properties import Entry

# It matches a cell's `label_key`, which has no spaces.
NO_ANSWER = re.compile(
    r"(i)?(don'?t|donot|can'?t|cannot)(know|say|remember|recall)|dk|dk/?(na|ref(used)?)|unknown|"
    r"(not|un)sure|refus(ed|al)|declined?(to(answer|say|state))?|(prefer|rather)not(to)?(say|answer)|"
    r"no(answer|response|reply|opinion)|not(applicable|answered|asked|stated|known)|missing|skipped"
)


@dataclass
class Guess:
    """Properties to add to an entry, and a warning for each that the cells leave in doubt."""

    properties: Entry = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
