"""The analyst's side of a study: it opens rounds, counts answers, and asks for the estimate."""

import itertools
import secrets
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from privsample_ppl import files
from privsample_ppl.errors import whole_number
from privsample_ppl.privacy.notions import FunctionalLDP, Notion, check_notion
from privsample_ppl.progress import status
from privsample_ppl.records import privacy_record
from privsample_ppl.studies.asking import ask_clients
from privsample_ppl.studies.budgets import StudyBudget
from privsample_ppl.studies.counts import doubts_of_counts, status_rows
from privsample_ppl.studies.database.connections import Database
from privsample_ppl.studies.database.losses import what_would_be_lost
from privsample_ppl.studies.database.store import ROWS_AT_ONCE, Arrival, StudyStore
from privsample_ppl.studies.formats import (
    MAX_CLIENTS,
    StudyRecord,
)
from privsample_ppl.studies.hierarchies.sites import SitesSubject
from privsample_ppl.studies.roll import Roll, hash_of
from privsample_ppl.studies.rounds import Round, read_answer
from privsample_ppl.studies.schedule import Schedule
from privsample_ppl.studies.subjects import Subject, as_subject, subject_of

if TYPE_CHECKING:
    import pandas as pd

MAX_INVITATIONS = 10**6  # in one call


class Study:
    """Learns what many clients share, from one private answer of each.

    Clients are asked in rounds, and each round is built from the answers to earlier ones.

    Args:
        subject: A `ps.tables.Schema` or a `ps.bayes.Hierarchy`.
        privacy: What each client spends on its one answer.
        num_clients: How many are expected. An estimate can be had from fewer, and more may come.
        database: A new SQLite file, or the URL of a PostgreSQL database. Every answer is then
            stored as it is counted, and many processes may share the study. By default it lives
            in memory, until `save`.
        public: For a schema, public rows that give the first round a head start.
        reading: Options for reading those rows, as in `ps.tables.fit`.
    """

    def __init__(
        self,
        subject: Any,
        privacy: Notion,
        *,
        num_clients: int,
        database: files.PathLike | None = None,
        public: Any = None,
        **reading: Any,
    ) -> None:
        count = whole_number("num_clients", num_clients, 1, MAX_CLIENTS)
        budget, store = StudyBudget(check_notion(privacy), count), StudyStore(Database(database))
        if store.header():
            raise ValueError(
                f"{store.database.name} already holds a study. Go on with that one, or name "
                "another database."
            )
        self._begin(secrets.token_hex(16), as_subject(subject, public, **reading), budget, store)
        self._subject.check_size(budget)
        stated = None if isinstance(privacy, FunctionalLDP) else privacy_record(privacy)
        store.create(StudyRecord(self._name, stated, count), *self._schedule.planned([]))

    @classmethod
    def load(
        cls, database: files.PathLike, subject: Any = None, privacy: FunctionalLDP | None = None
    ) -> "Study":
        """Go on with a stored study. Answers that it then counts are stored there at once.

        Args:
            database: The study's SQLite file or PostgreSQL URL.
            subject: The `Hierarchy` that it was made with. A schema need not be given.
            privacy: Its budget, only if that is a `FunctionalLDP`, which a database cannot hold.
        """
        store = StudyStore(Database(database))
        header, name = store.header(), store.database.name
        if header is None:
            raise ValueError(
                f"Expected a study in {name}; found none. Check the name, or make one with "
                "`privsample study new`."
            )
        budget = privacy if header.privacy is None else header.privacy.to_notion()
        if budget is None:
            raise ValueError(
                f"Expected the FunctionalLDP that {name} was made with; got none. A database holds "
                "no code, so pass it as `privacy`."
            )
        if privacy not in (None, budget):
            raise ValueError(f"Expected the budget of {name}, {budget!r}; got {privacy!r}.")
        own = subject_of(store.round(0), subject)
        own.check_round(store.round(0))
        study = cls.__new__(cls)
        study._begin(header.name, own, StudyBudget(check_notion(budget), header.num_clients), store)
        return study

    def _begin(self, name: str, subject: Subject, budget: StudyBudget, store: StudyStore) -> None:
        self._name, self._subject, self._budget, self._store = name, subject, budget, store
        self._schedule = Schedule(name, subject, budget, store)

    @property
    def privacy(self) -> Notion:
        """What each client spends."""
        return self._budget.privacy

    @property
    def num_clients(self) -> int:
        """How many clients it was planned for."""
        return self._budget.num_clients

    @property
    def insecure(self) -> bool:
        """Whether `run` was ever given an `insecure_seed`. Those answers are not private."""
        return Roll(self._store, self._name).is_insecure

    @property
    def lacks_model(self) -> bool:
        """Whether it was loaded without its `Hierarchy`. It can then count, but not plan."""
        return type(self._subject) is SitesSubject

    @property
    def num_answers(self) -> int:
        """How many answers have been counted."""
        return sum(map(sum, self._store.counts()))

    @property
    def left_out(self) -> Counter[str]:
        """How many answers `add` did not count: malformed, repeated, or foreign to this study."""
        return self._store.left_out()

    @property
    def round(self) -> Round:
        """The round for the next client. Once one is full, this builds the next."""
        self.advance()
        return self.open_round()

    def open_round(self) -> Round:
        """The latest round, even if it is full. This never takes long."""
        return self._schedule.open_round()

    def advance(self) -> bool:
        """Build the next round if the open one is full, and say whether this call opened it."""
        return self._schedule.advance()

    def add(self, answers: Any) -> int:
        """Count answers to this round or to earlier ones, and say how many were not left out.

        Args:
            answers: An answer, its JSON text or bytes, a `Path` of its file, or a list of those.
        """
        is_one = isinstance(answers, str | bytes | bytearray | Mapping) or not isinstance(
            answers, Iterable
        )
        checked, counted = map(self._checked, [answers] if is_one else answers), 0
        while turn := list(itertools.islice(checked, ROWS_AT_ONCE)):
            arrivals = [each for each in turn if isinstance(each, Arrival)]
            reasons = Counter(each for each in turn if isinstance(each, str))
            counted += self._store.put(arrivals, reasons)
        return counted

    def invite(self, count: int) -> list[str]:
        """New invitations, each good for one answer. Only their hashes are stored."""
        count = whole_number("the number of invitations", count, 1, MAX_INVITATIONS)
        invitations = [secrets.token_hex(16) for _ in range(count)]
        self._store.add_invitations(hash_of(self._name, each) for each in invitations)
        return invitations

    def receive(
        self, answer: bytes, invitation: str | None = None, needs_invitation: bool = False
    ) -> str:
        """Count one answer from a stranger. One that is refused leaves no trace.

        Returns:
            "counted", once it is durable; "repeated" if it was counted before; or else
            "malformed", "foreign" or "uninvited".
        """
        checked = self._checked(answer)
        if isinstance(checked, str):
            return checked
        hashed = hash_of(self._name, invitation or "") if needs_invitation else None
        return self._store.admit(checked, hashed)

    def run(
        self,
        clients: Any,
        *,
        ids: Sequence[Any] | None = None,
        insecure_seed: int | None = None,
        progress: bool | None = None,
        **reading: Any,
    ) -> Any:
        """Ask these clients, in random order and once each, and return the estimate.

        A client whose id has answered this study before is not asked again. Without ids, the rows
        of a file are known by the file's name and their order.

        Args:
            clients: For a schema, a DataFrame or the path of a file, with `client_column` or
                `row_per_client`. For a hierarchy, a list with a dict of the model's arguments for
                each client.
            ids: A public id for each client, where no client column gives them.
            insecure_seed: Makes the releases repeatable, and so not private. For tests only.
            progress: Say what is happening, on standard error, if it takes long.
            reading: For a table, the options for reading it, as in `TableMechanism.release`.
        """
        self.ask(clients, ids=ids, insecure_seed=insecure_seed, progress=progress, **reading)
        with status("Estimating", progress):
            return self.estimate()

    def ask(
        self,
        clients: Any,
        *,
        ids: Sequence[Any] | None = None,
        insecure_seed: int | None = None,
        progress: bool | None = None,
        **reading: Any,
    ) -> int:
        """`run` without the estimate. It says how many clients answered."""
        return ask_clients(self._schedule, clients, ids, insecure_seed, progress, reading)

    def estimate(self) -> Any:
        """What the answers so far say of the population. It spends no budget."""
        states = self._store.states()
        doubts = doubts_of_counts(self._budget, states, self.left_out)
        return self._subject.estimate(states, list(doubts))

    def forecast(
        self, truth: Mapping[str, Any] | None = None, level: float = 0.9
    ) -> "pd.DataFrame":
        """How wide a hierarchy's intervals will be, if the clients are like the stand-ins.

        Args:
            truth: A guess at the values of shared sites. The others are where the study starts.
            level: The intervals' probability.
        """
        return self._subject.forecast(self._budget, truth, level)

    def status(self) -> "pd.DataFrame":
        """For each round and question: its answers, and the local ε that each of them spent.

        Under a `ShuffledDP` budget, also the ε after shuffling, for the answers that came.
        """
        import pandas as pd

        rows = [
            row
            for index, counts in enumerate(self._store.counts())
            for row in status_rows(self._budget, self._store.round(index), counts)
        ]
        return pd.DataFrame(rows).set_index(["round", "question"])

    def round_sizes(self) -> list[tuple[int, int]]:
        """For each round so far, how many answers it has had and how many it is meant to get."""
        return self._schedule.sizes()

    def save(self, database: files.PathLike) -> None:
        """Copy the study to a SQLite file or a PostgreSQL database. It holds sums, and no code."""
        target = StudyStore(Database(database))
        if target.database.address == self._store.database.address:
            return
        if lost := what_would_be_lost(self._store, target):
            raise ValueError(
                f"{target.database.name} holds {lost}, which this study would replace. Name "
                "another database, or delete that one first."
            )
        self._store.copy_to(target)
        target.database.close()

    def close(self) -> None:
        """Let go of the database. A SQLite file that nobody has open can be copied by itself."""
        self._store.database.close()

    def _checked(self, answer: Any) -> Arrival | str:
        """An answer that a device of this study could have sent, or else what is wrong with it."""
        record = read_answer(answer)
        if record is None:
            return "malformed"
        index = self._store.index_of(record.round)
        if index is None:
            return "foreign"
        question = self._store.round(index).question_of(record)
        if question is None:
            return "malformed"
        return Arrival.of(record.identifier, index, question, record.release)

    def __repr__(self) -> str:
        return (
            f"Study({self._budget.privacy!r}, {self.num_answers:,} of {self._budget.num_clients:,} "
            f"answers, round {self._store.last_index()})"
        )
