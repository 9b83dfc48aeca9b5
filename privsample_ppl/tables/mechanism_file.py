"""The mechanism file: plain JSON with public facts only (docs/mechanism-files.md).

A file may come from a party that the client does not trust. It states a budget, never a band,
and its numbers are bounded so that the arithmetic on a client's rows stays finite. It still
chooses the columns, and with them which cells can get the private file refused.
"""

from typing import Annotated

from msgspec import UNSET, Meta, UnsetType, structs

from privsample_ppl.files import PathLike
from privsample_ppl.privacy.calibration import MAX_GAMMA, MAX_SAMPLES
from privsample_ppl.records import FileFormat, PrivacyRecord, Record, ShuffledRecord, privacy_record
from privsample_ppl.tables.model.columns.codebook import Codebook, Fields
from privsample_ppl.tables.model.fitted import Budget, Fitted
from privsample_ppl.tables.model.rows.energy import FittedEnergy, RowReference
from privsample_ppl.tables.model.rows.metric import Metric
from privsample_ppl.tables.model.rows.population import FittedPopulation, PublicFacts
from privsample_ppl.tables.model.rows.sampler import RowSampler
from privsample_ppl.tables.model.rows.stored import KernelRecord, MetricRecord, SamplerRecord
from privsample_ppl.tables.model.student_t.density import FittedDensity
from privsample_ppl.tables.model.student_t.model import StudentT
from privsample_ppl.tables.reading.limits import MAX_FEATURES, local_file

_Pairs = Annotated[tuple[tuple[int, int], ...], Meta(max_length=MAX_FEATURES**2)]


class _File(Record, tag_field="mechanism"):
    """The keys of every file. A subclass adds those of one kind of mechanism."""

    tag_index = 2

    privacy: PrivacyRecord
    num_samples: Annotated[int, Meta(ge=1, le=MAX_SAMPLES)]
    gamma: Annotated[float, Meta(ge=1, le=MAX_GAMMA)]

    @property
    def budget(self) -> Budget:
        return Budget(self.privacy.to_notion(), self.num_samples, str(self.__struct_config__.tag))

    @property
    def version(self) -> int:
        """The earliest version that can hold it."""
        return 2

    def to_fitted(self) -> Fitted:
        """What it holds, once the relations between its fields have been checked."""
        raise NotImplementedError


class _ClipFile(_File, tag="clip"):
    model: StudentT

    @property
    def version(self) -> int:
        return 2 if isinstance(self.privacy, ShuffledRecord) else 1

    def to_fitted(self) -> FittedDensity:
        self.model.check()
        return FittedDensity(self.budget, self.gamma, self.model)


class _MixtureFile(_ClipFile, tag="mixture"):
    pass


class _RowsFile(_File):
    columns: Fields
    reference: SamplerRecord
    metric: MetricRecord

    @property
    def version(self) -> int:
        return 2 if all(field.is_plain for field in self.columns) else 3

    def _row_reference(self) -> RowReference:
        codebook = Codebook(self.columns)
        features = codebook.features
        self.reference.check(features)
        self.metric.check(features)
        sampler = RowSampler(codebook, **structs.asdict(self.reference))
        return RowReference(sampler, Metric(features, **structs.asdict(self.metric)))


class _EnergyFile(_RowsFile, tag="energy"):
    model: StudentT | None

    def to_fitted(self) -> FittedEnergy:
        reference = self._row_reference()
        if self.model is not None:
            self.model.check()
            if self.model.names != tuple(column.name for column in self.columns):
                raise ValueError("Expected model.columns to have the names of columns.")
        return FittedEnergy(self.budget, self.gamma, reference, self.model)


class _PopulationFile(_RowsFile, tag="population"):
    kernel: KernelRecord
    model: None
    unseen_pairs: _Pairs | UnsetType = UNSET

    @property
    def version(self) -> int:
        return super().version if self.unseen_pairs is UNSET else 3

    def to_fitted(self) -> FittedPopulation:
        reference = self._row_reference()
        kernel = self.kernel.to_kernel(reference.sampler.features)
        pairs = frozenset(self.unseen_pairs or ())
        if not all(0 <= one < other < len(reference.sampler.features) for one, other in pairs):
            raise ValueError("Expected unseen_pairs to be ascending pairs of columns.")
        facts = PublicFacts(self.kernel.public_clients, pairs)
        return FittedPopulation(self.budget, self.gamma, reference, kernel, facts)


_FORMAT = FileFormat[_File](
    name="privsample table mechanism",
    noun="mechanism file",
    versions={
        1: _ClipFile | _MixtureFile,
        2: _ClipFile | _MixtureFile | _EnergyFile | _PopulationFile,
        3: _EnergyFile | _PopulationFile,
    },
    max_bytes=2**23,
    remedy="Get a fresh copy, or make one with `privsample fit`.",
    version_of=lambda file: file.version,
)


def to_json(fitted: Fitted) -> str:
    """The text of the file."""
    budget = fitted.budget
    head = privacy_record(budget.privacy), int(budget.num_samples), fitted.gamma
    file: _File
    match fitted:
        case FittedDensity():
            file = (_ClipFile if budget.kind == "clip" else _MixtureFile)(*head, fitted.model)
        case FittedEnergy():
            file = _EnergyFile(*head, *_records(fitted.reference), fitted.student_t)
        case FittedPopulation():
            kernel = KernelRecord.of(fitted.kernel, fitted.facts.num_clients)
            pairs = tuple(sorted(fitted.facts.unseen_pairs)) or UNSET
            file = _PopulationFile(*head, *_records(fitted.reference), kernel, None, pairs)
    return _FORMAT.to_json(file)


def _records(reference: RowReference) -> tuple[Fields, SamplerRecord, MetricRecord]:
    sampler, metric = reference.sampler, reference.metric
    return (
        sampler.codebook.fields,
        SamplerRecord.copied_from(sampler),
        MetricRecord.copied_from(metric),
    )


def read(path: PathLike) -> Fitted:
    """The checked content of a local file."""
    file = _FORMAT.read(local_file(path, _FORMAT.max_bytes))
    with _FORMAT.blaming(path):
        return file.to_fitted()
