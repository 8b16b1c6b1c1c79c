import subprocess
import sys
from dataclasses import replace

import pytest
from conftest import two_buses

import bilevel


def test_solve_prints_one_json_object(cli):
    paper = "--technique", "SM1"
    code, answer, err = cli("solve", "5_pjm", "--bus", 4, *paper, "--certify", "--json")
    assert (code, err, answer["status"], answer["engine"]) == (0, "", "solved", "reduced")
    assert answer["computed_profit"] <= answer["upper_bound"]
    assert answer["actual_expenses"] == pytest.approx(answer["computed_expenses"], rel=1e-6)
    assert 0 < answer["duality_gap_percent"] < 1e-5
    assert 0 < answer["seconds"]["single_level"] < answer["seconds"]["total"]
    schedule = answer["schedule"]
    assert {len(schedule[key]) for key in ("p_mw", "q_mvar", "soe_mwh", "price_per_mwh")} == {24}
    paid = -sum(p * price for p, price in zip(schedule["p_mw"], schedule["price_per_mwh"]))
    assert paid == pytest.approx(answer["actual_profit"])


def test_text_output(cli):
    code, text, _ = cli("solve", "3_lmbd", "--bus", 3)
    assert code == 0
    assert "2,016.93 $" in text
    assert "5812.64" in cli("opf", "3_lmbd")[1]
    assert cli("opf", "3_lmbd", "--json")[1]["cost"] == pytest.approx(5812.64, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve 5_pjn --bus 1", "the nearest are 5_pjm"),
        ("solve missing.m --bus 1", "missing.m: cannot be read"),
        ("solve 5_pjm --bus 9", "no bus 9 in service; the nearest are 2, 3, 4, 5"),
        ("solve 5_pjm --bus 1 --technique SM3", "the nearest are SM2, SM1"),
        ("solve 5_pjm --bus 1 --technique PD --engine reduced", "cannot run PD"),
        ("solve 5_pjm --bus 1 --market acc", "unknown market"),
        ("solve 5_pjm --bus 1 --market ac --technique PD", "the ac market has no dual"),
        ("solve 5_pjm --bus 1 --energy -1", "energy must be"),
        ("solve 5_pjm --bus 1 --power nan", "power must be"),
        ("solve 5_pjm --bus 1 --efficiency 90", "at most 1"),
        ("solve 5_pjm --bus 1 --initial-energy 101", "above the capacity"),
        ("solve 5_pjm --bus 1 --power 1 --final-energy 100", "cannot go from 50 to 100"),
        ("solve 5_pjm --bus 1 --epsilon 0", "epsilon must be"),
        ("solve 5_pjm --bus 1 --iterations 0", "iterations must be"),
        ("solve 5_pjm", "--bus"),
        ("opf 5_pjm --market cpsota", "choose from ac, jabr, dc"),
    ],
)
def test_bad_input_is_one_line_and_code_2(cli, arguments, message):
    code, out, err = cli(*arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_an_infeasible_hour_is_named_with_code_1(cli, tmp_path):
    (tmp_path / "load.csv").write_text("0.8\n0.9\n3\n")
    code, answer, err = cli(
        "solve", "5_pjm", "--bus", 1, "--profile", tmp_path / "load.csv", "--json"
    )
    assert (code, answer["status"], answer["actual_profit"]) == (1, "infeasible", None)
    assert err.count("\n") == 1
    assert "hour 3" in err


def test_help_imports_no_solver():
    check = "import sys, bilevel.cli as c; c.parser().format_help(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", check], text=True).split()
    assert not {"numpy", "pandas", "pyomo", "casadi"} & set(loaded)


def test_names_stay_text_in_pages_and_plots():
    network = replace(bilevel.load_network(two_buses()), name=r"<b>$\oops$")
    result = bilevel.solve(network, bilevel.Storage(2), profile=[0.5, 1], reactive=True)
    assert "<b>" not in result._repr_html_()
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_a_misspelt_option_in_python():
    with pytest.raises(bilevel.InputError, match="the nearest are reactive"):
        bilevel.solve("5_pjm", bilevel.Storage(1), reactiv=True)
