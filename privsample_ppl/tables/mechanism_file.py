"""The mechanism file: plain JSON with public facts only (docs/table-files.md).

A file may come from a party that the client does not trust. It states a budget, never a band,
and its numbers are bounded so that the arithmetic on a client's rows stays finite. It still
chooses the columns, and with them which cells can get the private file refused.
"""

from typing import Annotated, Any

from msgspec import Meta, structs

from privsample_ppl.files import PathLike
from privsample_ppl.privacy.calibration import MAX_GAMMA, MAX_SAMPLES
from privsample_ppl.records import FileFormat, PrivacyRecord, Record, ShuffledRecord, privacy_record
from privsample_ppl.tables.model.fitted import Budget, Fitted
from privsample_ppl.tables.model.rows.energy import FittedEnergy, RowReference
from privsample_ppl.tables.model.rows.metric import Metric
from privsample_ppl.tables.model.rows.population import FittedPopulation
from privsample_ppl.tables.model.rows.sampler import RowSampler
from privsample_ppl.tables.model.rows.stored import (
    FeatureRecord,
    FeatureRecords,
    KernelRecord,
    MetricRecord,
    SamplerRecord,
    checked_features,
)
from privsample_ppl.tables.model.student_t.density import FittedDensity
from privsample_ppl.tables.model.student_t.model import StudentT
from privsample_ppl.tables.reading.limits import local_file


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

    @classmethod
    def contents(cls, fitted: Any) -> dict[str, Any]:
        """The fields that a subclass adds, from its own kind of `Fitted`."""
        raise NotImplementedError

    def to_fitted(self) -> Fitted:
        """What it holds, once the relations between its fields have been checked."""
        raise NotImplementedError


class _ClipFile(_File, tag="clip"):
    model: StudentT

    @property
    def version(self) -> int:
        return 2 if isinstance(self.privacy, ShuffledRecord) else 1

    @classmethod
    def contents(cls, fitted: FittedDensity) -> dict[str, Any]:
        return {"model": fitted.model}

    def to_fitted(self) -> FittedDensity:
        self.model.check()
        return FittedDensity(self.budget, self.gamma, self.model)


class _MixtureFile(_ClipFile, tag="mixture"):
    pass


class _RowsFile(_File):
    columns: FeatureRecords
    reference: SamplerRecord
    metric: MetricRecord

    @classmethod
    def contents(cls, fitted: FittedEnergy | FittedPopulation) -> dict[str, Any]:
        return {
            "columns": tuple(map(FeatureRecord.copied_from, fitted.features)),
            "reference": SamplerRecord.copied_from(fitted.reference.sampler),
            "metric": MetricRecord.copied_from(fitted.reference.metric),
        }

    def _row_reference(self) -> RowReference:
        features = checked_features(self.columns)
        self.reference.check(features)
        self.metric.check(features)
        sampler = RowSampler(features, **structs.asdict(self.reference))
        return RowReference(sampler, Metric(features, **structs.asdict(self.metric)))


class _EnergyFile(_RowsFile, tag="energy"):
    model: StudentT | None

    @classmethod
    def contents(cls, fitted: Any) -> dict[str, Any]:
        return super().contents(fitted) | {"model": fitted.student_t}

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

    @classmethod
    def contents(cls, fitted: Any) -> dict[str, Any]:
        kernel = KernelRecord.of(fitted.kernel, fitted.public_clients)
        return super().contents(fitted) | {"kernel": kernel, "model": None}

    def to_fitted(self) -> FittedPopulation:
        reference = self._row_reference()
        kernel = self.kernel.to_kernel(reference.sampler.features)
        return FittedPopulation(
            self.budget, self.gamma, reference, kernel, self.kernel.public_clients
        )


_FILES: dict[str, type[_File]] = {
    "energy": _EnergyFile,
    "population": _PopulationFile,
    "clip": _ClipFile,
    "mixture": _MixtureFile,
}
_FORMAT = FileFormat[_File](
    name="privsample table mechanism",
    noun="mechanism file",
    versions={
        1: _ClipFile | _MixtureFile,
        2: _ClipFile | _MixtureFile | _EnergyFile | _PopulationFile,
    },
    max_bytes=2**23,
    remedy="Get a fresh copy, or make one with `privsample fit`.",
    version_of=lambda file: file.version,
)


def to_json(fitted: Fitted) -> str:
    """The text of the file."""
    budget, kind = fitted.budget, _FILES[fitted.budget.kind]
    privacy, samples = privacy_record(budget.privacy), int(budget.num_samples)
    return _FORMAT.to_json(kind(privacy, samples, fitted.gamma, **kind.contents(fitted)))


def read(path: PathLike) -> Fitted:
    """The checked content of a local file."""
    file = _FORMAT.read(local_file(path, _FORMAT.max_bytes))
    with _FORMAT.blaming(path):
        return file.to_fitted()
