"""What a table's mechanisms have in common, whichever kind they are."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

from privsample_ppl.errors import whole_number
from privsample_ppl.mechanisms.base import Mechanism
from privsample_ppl.mechanisms.release import Release
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.calibration import MAX_SAMPLES, widest_band
from privsample_ppl.privacy.notions import Notion, check_notion
from privsample_ppl.tables.model.columns.codebook import Codebook
from privsample_ppl.tables.reading import ClientCells
from privsample_ppl.tables.values import ClientRows

KINDS = ("energy", "population", "clip", "mixture")


@dataclass(frozen=True)
class Budget:
    """The caller's choice of a budget and a kind of mechanism, checked before any file is read."""

    privacy: Notion
    num_samples: int
    kind: str

    def __post_init__(self) -> None:
        check_notion(self.privacy)
        whole_number("num_samples", self.num_samples, 1, MAX_SAMPLES)
        if not isinstance(self.kind, str) or self.kind not in KINDS:
            raise ValueError(
                "Expected mechanism to be 'energy', 'population', 'clip' or 'mixture'; got "
                f"{self.kind!r:.80}."
            )

    def band(self, gamma: float) -> Band:
        """The band of each sample. It follows from the budget and γ alone."""
        return widest_band(self.privacy, 1 / gamma, gamma, self.num_samples)


@dataclass(frozen=True)
class ReleaseOptions:
    """The arguments of `Mechanism.release` that a table's caller chooses."""

    method: str
    insecure_seed: int | None
    progress: bool | None
    shuffle: bool


class Fitted(ABC):
    """An ordinary `Mechanism`, with the way from a table's cells to its clients, and back.

    It holds public facts only: all that a mechanism file does.

    Attributes:
        codebook: What each released column can hold.
        features: Its working columns.
        needs: The least that a client must have for its release to follow it, in words.
    """

    needs = "usable cell"

    def __init__(self, budget: Budget, gamma: float, codebook: Codebook) -> None:
        self.budget, self.gamma, self.codebook = budget, gamma, codebook
        self.features = codebook.features

    @property
    @abstractmethod
    def mechanism(self) -> Mechanism:
        """The mechanism that makes every release. It computes the band from the budget."""

    def pick(self, table: ClientCells) -> ClientRows:
        """The features' cells, out of a table whose clients are already settled."""
        return self.codebook.read(table)

    @abstractmethod
    def release(self, private: ClientRows, options: ReleaseOptions) -> Release:
        """A release whose value holds cells, with the axes sample, client and column."""

    def for_mcmc(self, method: str) -> "Fitted":
        """What releases by NUTS or slice, under the same band."""
        raise ValueError(
            f"Method {method!r} needs plain numeric columns, at least ten complete public "
            "rows, no schema, kinds, levels or ranges, and a mechanism that is not for a "
            "population. Use the default method, 'pool'."
        )

    def rules_in_words(self) -> Iterable[str]:
        """A line for each rule that every released row obeys."""
        return ()
