"""The analyst's choice of each question's budget and pool. It affects utility alone."""

import functools
import math
from dataclasses import dataclass, replace

from scipy.special import bdtrik

from privsample_ppl.privacy.notions import FunctionalLDP, Notion, PureLDP, ShuffledDP
from privsample_ppl.records import privacy_record
from privsample_ppl.studies.hierarchies.records import MAX_POOL_NUMBERS, MAX_POOL_SIZE
from privsample_ppl.studies.questions import Question, band_of, widest_band
from privsample_ppl.studies.sphere import Moments, moments

TOTAL_WEIGHT = 1000  # of a round's questions

_SHORTFALL_CHANCE = 1e-6  # that the coins give a question fewer answers than it is calibrated to
_TOLERATED_LOSS = 0.003  # of a release's signal, for the sake of a smaller pool
# Pools, as (size, top). With 8 at the top, a pool has about 99% of the signal of an endless one.
_POOLS = (
    *((128, top) for top in (64, 56, 48, 40, 32, 26, 20, 16, 12, 10)),
    *((size, 8) for size in (128, 192, 256, 384, 512, 768, 1024, 1536, 2048)),
    *((MAX_POOL_SIZE, top) for top in (8, 4, 2, 1)),
)


@dataclass(frozen=True)
class StudyBudget:
    """What each client of a study may spend, and how many clients there are to be."""

    privacy: Notion
    num_clients: int

    def of_round(self, round_size: int, weight: int = TOTAL_WEIGHT) -> Notion:
        """The budget of a question with this weight, in a round of this size."""
        if not isinstance(self.privacy, ShuffledDP):
            return self.privacy
        # A client hides only among those who answer the same question in the same round.
        count = _assured_count(round_size, weight / TOTAL_WEIGHT)
        return replace(self.privacy, num_clients=max(1, self.honest(count)))

    def question(self, name: str, dimension: int, weight: int, round_size: int) -> Question:
        """The most accurate release of a vector, with this weight in a round of this size."""
        pool_size, top = _best_pool(self.of_round(round_size, weight), dimension)
        return self.question_of_pool(name, pool_size, top, round_size, weight)

    def question_of_pool(
        self, name: str, pool_size: int, top: int, round_size: int, weight: int = TOTAL_WEIGHT
    ) -> Question:
        """The question that spends the whole budget on this pool."""
        privacy = self.of_round(round_size, weight)
        if isinstance(privacy, FunctionalLDP):
            # A file holds no code. At this pool, the pure budget gives the very same band.
            privacy = PureLDP(widest_band(privacy, top / pool_size).epsilon)
        return Question(name, weight, privacy_record(privacy), pool_size, top)

    def honest(self, count: int) -> int:
        """How many of so many answers to count on, if a shuffled budget names fewer than all."""
        trusted = getattr(self.privacy, "num_clients", self.num_clients)
        return count * min(trusted, self.num_clients) // self.num_clients

    def moments(self, dimension: int, count: int) -> Moments:
        """Those of a question that so many clients answer in one round."""
        return moments_of(self.question("score", dimension, TOTAL_WEIGHT, count), dimension)


def moments_of(question: Question, dimension: int) -> Moments:
    """How the answers to a question follow the clients' vectors."""
    return moments(band_of(question), question.pool_size, dimension)


def _assured_count(round_size: int, chance: float) -> int:
    if chance == 1:
        return round_size
    if (1 - chance) ** round_size > _SHORTFALL_CHANCE:
        return 0
    return math.floor(bdtrik(_SHORTFALL_CHANCE, round_size, chance))


@functools.lru_cache(maxsize=256)
def _best_pool(privacy: Notion, dimension: int) -> tuple[int, int]:
    """The smallest pool whose releases have about the largest mean, and so the least variance."""
    if dimension == 1:
        return 2, 1
    if isinstance(privacy, ShuffledDP):  # It is slow to calibrate, and its ε barely moves with α.
        return _best_pool(PureLDP(widest_band(privacy, 1 / 8).epsilon), dimension)

    def signal(pool: tuple[int, int]) -> float:
        band = widest_band(privacy, pool[1] / pool[0])
        return moments(band, pool[0], dimension).first

    signals = {pool: signal(pool) for pool in _POOLS if pool[0] * dimension <= MAX_POOL_NUMBERS}
    enough = (1 - _TOLERATED_LOSS) * max(signals.values())
    return next(pool for pool, each in signals.items() if each >= enough)
