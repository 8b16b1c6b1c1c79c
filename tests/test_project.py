import ast
import re
import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement

import bilevel
from bilevel.grid.cases import case, matlab
from bilevel.readers.series import profile, spreadsheet

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def test_the_conda_environment_is_in_step():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    *conda, from_pip = environment["dependencies"]
    wanted = {*PROJECT["dependencies"], *EXTRAS["book"], *EXTRAS["dask"]}
    beside = {"python" + PROJECT["requires-python"], "ipopt", "pip", "-e ."}
    assert {*conda, *from_pip["pip"]} == wanted | beside
    assert environment["channels"] == ["conda-forge"]


def test_every_dependency_has_a_pin_that_it_allows():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = dict(line.split(" ;")[0].split("==") for line in lines if not line.startswith("#"))
    for group in (PROJECT["dependencies"], *EXTRAS.values()):
        for requirement in map(Requirement, group):
            assert pins[requirement.name] in requirement.specifier


def test_the_citation_has_the_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == bilevel.__version__


def test_the_readme_is_short():
    assert len((ROOT / "README.md").read_text(encoding="utf-8").split()) <= 600


def test_the_limits_on_files_are_those_of_the_readers():
    stated = (ROOT / "book/files.md").read_text(encoding="utf-8").split("## Limits")[1]
    assert [float(x.replace(",", "")) for x in re.findall(r"\d[\d,]*", stated)] == [
        *(case.MAX_MEGABYTES, matlab.MAX_DEPTH, matlab.MAX_COMPUTED_CELLS),
        *(spreadsheet.MAX_MEGABYTES, spreadsheet.MAX_ROWS, spreadsheet.MAX_COLUMNS),
        *(profile.MAX_FACTOR, profile.MAX_PERIODS),
    ]


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "book/api.md").read_text(encoding="utf-8")
    for name in bilevel.__all__:
        assert getattr(bilevel, name).__doc__
        assert f":: {name}" in reference


def test_the_readmes_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    exec(readme.split("```python")[1].split("```")[0])
    assert capsys.readouterr().out.startswith("2016.8")
    assert (tmp_path / "schedule.png").stat().st_size > 10_000


# Each may import only from those before it.
LAYERS = """errors solvers runtime conic grid markets clearing leaders problem reduced search
techniques method full readers algorithm run results api sweeps studies cli""".split()  # noqa: SIM905


def test_imports_point_one_way():
    def layer(module):
        return LAYERS.index(module.split(".")[1])

    for path in ROOT.glob("bilevel/**/[!_]*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bilevel."):
                assert layer(node.module) <= layer(module), f"{module} imports {node.module}"


def test_the_guide_for_contributors_names_every_folder_and_only_real_files():
    guide = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    for folder in ROOT.glob("bilevel/*/__init__.py"):
        assert f"`{folder.parent.name}/`" in guide
    for name in re.findall(r"`([\w/]+\.py)`", guide):
        assert (ROOT / "bilevel" / name).exists() or (ROOT / name).exists(), name
