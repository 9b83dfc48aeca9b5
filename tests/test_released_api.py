"""What the docs of version 0.1.0 name keeps working. Add to these lists; never change them."""

import functools
import inspect
import re
from types import SimpleNamespace

import numpyro
import numpyro.distributions as dist
import pytest

import privsample_ppl as ps
import privsample_ppl.diagnostics.paper
from privsample_ppl.cli import main
from privsample_ppl.population.estimate import Estimate
from privsample_ppl.population.likelihood import Likelihood

READING = (
    "encoding=None, decimal=None, progress=None, row_per_client=False, sheet=None, "
    "date_order=None, keep_text=()"
)
# The default mechanism was "clip". It may improve, so long as the same columns come out.
TABLE = (
    "client_column=None, columns=None, num_samples=1, mechanism='energy', all_columns=False, "
    "kinds=None, levels=None, ranges=None"
)
RELEASING = (
    "self, client, method='pool', *, insecure_seed=None, pool_size=None, pool=None, "
    "progress=None, shuffle=False"
)
MECHANISM = {
    "": "privacy, universe, *, num_samples=None",
    ".worst_case_risk": "self, f",
    ".distribution": "self, client, *, method='pool', num_points=None",
    ".release": RELEASING,
}
LAW = {".log_prob": "self, value", ".sample": "self, key, sample_shape=()"}
# `progress` was released as False. Its default, None, differs only at a terminal or in a notebook.
SIGNATURES = {
    "PureLDP": "epsilon",
    "ApproxLDP": "epsilon, delta",
    "GaussianLDP": "nu",
    "FunctionalLDP": "tradeoff",
    "ShuffledDP": "epsilon, delta, num_clients",
    "ShuffledDP.tradeoff": "self, false_alarm",
    **{
        f"{name}.tradeoff": "self, false_alarm"
        for name in ("PureLDP", "ApproxLDP", "GaussianLDP", "FunctionalLDP", "Band", "Guarantee")
    },
    "Universe": "reference, c1, c2",
    "Universe.finite": "k",
    "Universe.laplace_mixtures": "dim, scale=1, radius=1",
    "Universe.gaussian_mixtures": "dim, scale=1, radius=1",
    "Neighborhood": "reference, gamma=None",
    "FlatTopGaussian": "dim, scale=1, radius=1",
    **{
        name + member: signature
        for names, members in (
            (("ClipMechanism", "MixtureMechanism"), MECHANISM),
            (("ClippedDistribution", "MixtureDistribution", "FlatTopGaussian"), LAW),
        )
        for name in names
        for member, signature in members.items()
    },
    "ClippedDistribution.cdf": "self, value",
    "ClippedDistribution.icdf": "self, q",
    "MixtureDistribution.cdf": "self, value",
    "MixtureDistribution.icdf": "self, q",
    "Samples": "points, weights=None",
    "Samples.from_arviz": "data, var_names=None, *, group='posterior'",
    "NumPyDensity": "function, *, vectorized=False, sampler=None",
    "EnergyMechanism": "privacy, universe, *, num_samples=None, metric=None",
    "EnergyMechanism.release": RELEASING,
    "PopulationMechanism": "privacy, universe, *, num_samples=None",
    "PopulationMechanism.release": RELEASING,
    "PopulationMechanism.estimate": "self, releases, *, progress=None",
    "PopulationMechanism.likelihood": "self, releases, rows=None",
    "Estimate.summary": "self, level=0.9",
    "Estimate.mean": "self, quantity, level=0.9",
    "Estimate.quantile": "self, quantity, q, level=0.9",
    "Estimate.correlation": "self, first, second, level=0.9",
    "Estimate.synthetic": "self, count=None",
    "Estimate.plot": "self, *, figure=None",
    "Estimate.to_arviz": "self, **quantities",
    "Likelihood.log_prob": "self, weights",
    "Guarantee.shuffled": "self, num_clients, delta",
    "Band.delta": "self, epsilon",
    "Guarantee.delta": "self, epsilon",
    "Guarantee.epsilon_at": "self, delta",
    "RefreshNUTS": "q, *, num_refreshes=None",
    "RefreshSlice": "q, *, num_refreshes=None",
    "divergence": "client, q, f='kl', *, epsilon=None, method='auto', num_points=None, seed=0",
    "diagnose": "q, method='nuts', num_chains=4, num_samples=1000, seed=0, *, num_warmup=200, "
    "chains=None, progress=None, route=None",
    "bayes.Model": "model, /, *args, observed=(), **kwargs",
    "bayes.Model.prior": "self",
    "bayes.Model.reference": "self, sites",
    "bayes.Model.public_posterior": "self, *, num_warmup=500, num_samples=4096, seed=0, pool=None",
    "bayes.Model.posterior": "self, /, *args, **kwargs",
    "bayes.Model.likelihood": "self, /, *args, **kwargs",
    "bayes.Model.sites": "self, draws",
    "bayes.Model.predictive": "self, key, draws, /, *args, **kwargs",
    "bayes.estimate_frequencies": "mechanism, released",
    "diagnostics.audit": "mechanism, first, second, *, method='pool', num_releases=10_000, "
    "confidence=0.95, seed=None",
    "diagnostics.audit_releases": "first, second, *, score=None, confidence=0.95",
    "diagnostics.Diagnosis.plot": "self, *, figure=None",
    "diagnostics.Diagnosis.save": "self, path",
    "diagnostics.forecast": "client, reference, epsilons=(1, 2, 4, 8, 16, 32, 64), *, gamma=None, "
    "num_samples=1, mechanism='clip', seed=0",
    "diagnostics.exact_grid": "q, *, num_points=None",
    "diagnostics.Grid.density": "self, value=None",
    "diagnostics.Grid.cdf": "self, value, coordinate=0",
    "diagnostics.Grid.marginal": "self, coordinate=0",
    "diagnostics.Grid.divergence": "self, f, *, epsilon=None",
    "diagnostics.plot_density": "q, *, ax=None",
    "diagnostics.plot_panels": "q, *, figure=None, relative=False",
    "diagnostics.plot_draws": "q, draws, *, coordinate=0, ax=None",
    "diagnostics.plot_tradeoff": "mechanism, *, ax=None",
    "diagnostics.plot_risk": "universe, f='kl', *, notion=ps.PureLDP, budgets=None, ax=None",
    "diagnostics.paper.four_modes": "",
    "diagnostics.paper.finite_space": "k=20",
    "diagnostics.paper.laplace_mixtures": "dim=1, *, num_clients=100, means='ball', "
    "global_gamma=None",
    "diagnostics.paper.plot_comparison": "table, *, figure=None",
    "tables.fit": f"public, privacy, *, {TABLE}, gamma=None, {READING}",
    "tables.load": "path, *, max_epsilon=None",
    "tables.evaluate": f"public, test=None, *, epsilons=(1, 2, 4, 8), {TABLE}, {READING}",
    "tables.TableMechanism.save": "self, path",
    "tables.TableMechanism.to_json": "self",
    "tables.TableMechanism.release": "self, rows, *, client_column=None, method='pool', "
    f"insecure_seed=None, shuffle=False, {READING}",
    "tables.TableMechanism.describe": "self",
    "tables.TableMechanism.estimate": "self, releases, *, client_column=None, progress=None",
    "tables.TableMechanism.likelihood": "self, releases, rows=None, *, client_column=None",
    "tables.TableMechanism.shuffle": "self, releases, *, client_column=None",
    "tables.TableRelease.to_csv": "self",
}

RELEASE = "value guarantee method band insecure route index sites"
ATTRIBUTES = {
    "Universe": "reference c1 c2",
    "Neighborhood": "reference c1 c2 gamma",
    "FlatTopGaussian": "log_mass",
    "ClipMechanism": "privacy universe num_samples band guarantee mixing_weight",
    "MixtureMechanism": "privacy universe num_samples band guarantee mixing_weight",
    "EnergyMechanism": "privacy universe num_samples band guarantee",
    "PopulationMechanism": "privacy universe num_samples band guarantee",
    "Samples": "points weights event_shape",
    "Estimate": "num_releases left_out doubts",
    "Likelihood": "rows",
    "Release": RELEASE,
    "Guarantee": "num_samples band epsilon nu",
    "Band": "lower upper log_lower log_upper epsilon alpha",
    "ClippedDistribution": "client reference log_scale log_prob_error mean variance",
    "MixtureDistribution": "client reference log_scale log_prob_error mean variance",
    "bayes.Model": "shapes",
    "diagnostics.Audit": "epsilon confidence claimed rates",
    "diagnostics.Diagnosis": "ok reasons summary data",
    "diagnostics.Divergence": "value method error heavy_tails __float__",
    "diagnostics.Forecast": "nats error reliable table",
    "diagnostics.Grid": "points mass log_scale error outside client_outside",
    "tables.TableMechanism": "columns privacy guarantee gamma kind",
    "tables.TableRelease": f"{RELEASE} table",
}

PRIVACY = "--epsilon --delta --nu --shuffled-clients --gamma --mechanism=clip,mixture,energy"
FILES = (
    "--client-column --columns --encoding --decimal --samples --output --row-per-client "
    "--all-columns --kind --levels --range --date-order=dmy,mdy --sheet --keep-text"
)
FLAGS = {
    "": "--help --version",
    "release": f"{PRIVACY} {FILES} --method=pool,nuts,slice --no-cache --insecure-seed --public "
    "--mechanism-file --max-epsilon --shuffle --site-names --for=client,population",
    "diagnose": f"{PRIVACY} --output --method=nuts,slice --chains --draws --warmup --seed --client",
    "fit": f"{PRIVACY} {FILES} --for=client,population",
    "evaluate": f"{FILES} --epsilon --mechanism=clip,mixture,energy --test --plot --client",
    "shuffle": "--mechanism-file --client-column --output",
    "estimate": "--mechanism-file --client-column --level --output --synthetic --synthetic-rows "
    "--plot",
}


def find(name):
    # Users get objects of these two classes, but never name them.
    names = SimpleNamespace(Estimate=Estimate, Likelihood=Likelihood)
    home = names if hasattr(names, name.partition(".")[0]) else privsample_ppl
    return functools.reduce(getattr, name.split("."), home)


def breaks(released, function):
    """The arguments that make some released call of `function` fail or change its meaning."""
    old = inspect.signature(eval(f"lambda {released}: None", {"ps": ps})).parameters
    new = inspect.signature(function).parameters
    found = []
    for index, (name, was) in enumerate(old.items()):
        now = new.get(name)
        is_positional = was.kind <= was.POSITIONAL_OR_KEYWORD
        if (
            now is None
            or now.kind != was.kind
            or (is_positional and list(new).index(name) != index)
            or (was.default is not was.empty and now.default != was.default)
        ):
            found.append(name)
    takes_any = any(each.kind == each.VAR_POSITIONAL for each in old.values())
    for name, now in new.items():
        if name not in old and now.kind not in (now.VAR_POSITIONAL, now.VAR_KEYWORD):
            steals = takes_any and now.kind != now.KEYWORD_ONLY
            found += [name] * (now.default is now.empty or steals)
    return found


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    assert breaks(SIGNATURES[name], find(name)) == []


@pytest.mark.parametrize(
    ("function", "found"),
    [
        (lambda a=0, b=1, new=2, *, c=2, other=3: None, []),
        (lambda a, new=0, b=1, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=1, *, c=3: None, ["c"]),
        (lambda a, b=1: None, ["c"]),
        (lambda a, b=1, *, c=2, new: None, ["new"]),
    ],
)
def test_only_optional_arguments_may_be_added(function, found):
    assert breaks("a, b=1, *, c=2", function) == found


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(name):
    # The classes are read, as making each of them would cost a compilation.
    kinds = [kind for kind in find(name).__mro__ if kind.__module__.startswith(ps.__name__)]
    found = set(dir(find(name)))
    for kind in kinds:
        found.update(inspect.get_annotations(kind))
        found.update(
            re.findall(r"self\.(\w+)(?=(?:, self\.\w+)*(?::.+)? = )", inspect.getsource(kind))
        )
    assert set(ATTRIBUTES[name].split()) <= found


def test_kinds():
    assert issubclass(ps.UtilityWarning, UserWarning)
    assert issubclass(ps.ClientWarning, UserWarning)
    assert issubclass(ps.tables.TableRelease, ps.Release)
    for law in (ps.ClippedDistribution, ps.MixtureDistribution, ps.FlatTopGaussian):
        assert issubclass(law, dist.Distribution)


def test_a_public_posterior_gives_its_pool_back():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=0.0)

    pool = [[0.5], [1.5]]
    assert ps.bayes.Model(model).public_posterior(pool=pool).pool.tolist() == pool


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    offered = dict(
        re.findall(r"^  (?:-\w, )?(--[\w-]+)(?: \{(.*?)\})?", capsys.readouterr().out, re.M)
    )
    for flag, _, choices in (each.partition("=") for each in FLAGS[command].split()):
        assert flag in offered
        assert not choices or set(choices.split(",")) <= set(offered[flag].split(","))
