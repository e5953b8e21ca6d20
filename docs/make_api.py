"""Write docs/api.md from the docstrings: python docs/make_api.py"""

import inspect
import re
from collections.abc import Mapping
from functools import cached_property
from importlib import import_module
from pathlib import Path

import mortalitymodels as mm

# What the public calls return. Users never import these, but their attributes are promised.
RETURNED = {
    "Results of a fit": "results.results.Results",
    "Results of LeeCarter and LeeMiller": "leecarter.classic.LeeCarterResults",
    "Results of BoothMaindonaldSmith": "leecarter.booth.BoothResults",
    "Results of HyndmanUllah": "leecarter.functional.HyndmanUllahResults",
    "Results of CamardaBasellini": ("leecarter.three_component.CamardaBaselliniResults"),
    "Results for several populations": "results.joint.JointResults",
    "Results of Ensemble": "ensemble.EnsembleResults",
    "Results of Ensemble for several populations": "ensemble.JointEnsembleResults",
    "Results of Relative": "populations.relative.RelativeResults",
    "Forecast": "projection.forecast.Forecast",
    "Simulation": "projection.simulation.Simulation",
    "Forecast of several populations": "projection.populations.JointForecast",
    "Simulation of several populations": "projection.populations.JointSimulation",
    "Portfolio value": "actuarial.PortfolioValue",
    "Value at risk": "studies.capital_results.ValueAtRisk",
    "Bootstrap": "results.bootstrap.BootstrapResults",
    "Residual diagnostics": "results.residuals.ResidualDiagnostics",
    "Tilt profile": "results.tilt.TiltProfile",
    "Hunt-Villegas test": "results.tilt.HuntVillegasTest",
    "Smooth surface": "smoothing.results.SmoothResults",
    "Forecast of a smooth surface": "smoothing.extrapolation.SmoothForecast",
    "Backtest": "studies.backtesting.results.Backtest",
    "Decomposition": "studies.decomposition.results.Decomposition",
    "Robustness": "studies.robustness.results.Robustness",
    "Spurious cohort": "studies.spurious.results.SpuriousCohort",
    "Structure": "terms.structure.Structure",
}


def exported():
    """(name, object) for everything that can be reached from the package's namespace."""
    for name in sorted(mm.__all__, key=str.lower):
        value = getattr(mm, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def returned():
    for title, path in RETURNED.items():
        module, name = path.rsplit(".", 1)
        yield title, getattr(import_module(f"mortalitymodels.{module}"), name)


def members(cls, inherited=object):
    """The public methods and properties, less those of a base that has its own entry."""
    for name, member in inspect.getmembers(cls):
        described = callable(member) or isinstance(member, property | cached_property)
        standard = member is getattr(Mapping, name, None)
        if described and not standard and name[0] != "_" and not hasattr(inherited, name):
            yield name, member


def call(name, value):
    if not callable(value) or value is mm.MortalityData or is_exception(value):
        return name
    parameters = inspect.signature(value).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def typed(entry):
    names, _, kind = entry.partition(" : ")
    return f"`{names}` ({kind})" if kind else f"`{names}`"


def anchor(title):
    return title.lower().replace(".", "").replace(" ", "-")


def linked(kind):
    """A returned class as a link to its entry."""
    for title, path in RETURNED.items():
        if path.endswith(f".{kind}"):
            return f"[{kind}](#{anchor(title)})"
    return kind


def markdown(value):
    """A numpydoc docstring as its prose, then its entries as a list. Examples stay in help()."""
    prose, *sections = re.split(r"\n(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value))
    parts = [prose.strip()]
    for heading, body in zip(sections[::2], sections[1::2], strict=True):
        entries = [
            (entry, " ".join(text.split()))
            for entry, text in re.findall(r"^(\S[^\n]*)((?:\n[ ]+[^\n]*)*)", body, re.MULTILINE)
        ]
        if heading in ("Parameters", "Attributes"):
            parts += ["Attributes:"] * (heading == "Attributes")
            parts.append("\n".join(f"- {typed(entry)}: {text}" for entry, text in entries))
        elif heading in ("Returns", "Raises"):
            for entry, text in entries:
                more = f": {text[0].lower()}{text[1:]}" if text else "."
                parts.append(f"{heading} {linked(entry)}{more}")
        elif heading != "Examples":
            parts.append(f"{heading}: {' '.join(body.split())}")
    return "\n\n".join(parts).replace("``", "`")


def member_entries(title, cls, homes):
    """A table of the members; then, in full, the methods that document their parameters.

    `homes` holds where each method was first given. Another class that shares it links there.
    """
    rows, details, shared = [], [], {}
    for name, member in members(cls, base_of(cls)):
        text = markdown(member)
        if (home := homes.setdefault((name, text), title)) != title:
            shared.setdefault(home, []).append(f"`{name}`")
            continue
        if "\n- " in text or re.search(r"\n(Returns|Raises) ", text):
            details.append(f"#### `{call(name, member)}`\n\n{text}")
        else:
            sentence = " ".join(text.split()).replace("|", "\\|")
            rows.append(f"| `{call(name, member)}` | {sentence} |")
    table = ["| member | what it gives |\n|---|---|\n" + "\n".join(rows)] if rows else []
    links = [
        f"As in [{home}](#{anchor(home)}): {', '.join(names)}." for home, names in shared.items()
    ]
    return table + links + details


def is_exception(value):
    return inspect.isclass(value) and issubclass(value, Exception)


def base_of(cls):
    if is_exception(cls):
        return Exception
    documented = [value for _, value in returned()]
    return next((base for base in cls.__mro__[1:] if base in documented), object)


def page():
    parts = [
        "# API reference",
        "`python docs/make_api.py` writes this page from the docstrings. `help()` on any name adds "
        "an example.",
        ", ".join(f"[{n}](#mm{n.lower().replace('.', '')})" for n, _ in exported()) + ".",
        "## Functions and classes",
    ]
    homes = {}
    for name, value in exported():
        parts += [f"### mm.{name}", *[f"`{call(name, value)}`"] * (call(name, value) != name)]
        parts.append(markdown(value))
        parts += member_entries(f"mm.{name}", value, homes) if inspect.isclass(value) else []
    parts.append("## What they return")
    for title, cls in returned():
        parts += [f"### {title}", markdown(cls)]
        if base_of(cls) is not object:
            base = next(name for name, value in returned() if value is base_of(cls))
            parts.append(f"It also has all that is under [{base}](#{anchor(base)}).")
        parts += member_entries(title, cls, homes)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
