from pathlib import Path

import pytest

from compatibility.test_surface_2 import assert_fields
from support import cli, cli_json


@pytest.mark.slow
def test_the_papers_claims_and_figures(tmp_path):
    result = cli_json("paper", "--output", tmp_path / "new" / "folder")
    assert_fields("paper", result)
    claims = {claim["name"]: claim for claim in result["claims"]}
    ours = {name: claim["ours"] for name, claim in claims.items()}
    assert all(0 < claim["error"] < 0.2 * claim["ours"] for claim in claims.values())
    assert ours["rate"] == pytest.approx(1, rel=0.01)
    assert 1 / 0.05 < ours["one_shot_gain"] < 3 / 0.05
    assert ours["floquet_gain"] > 1 / 0.05**2
    assert ours["six_steps"] < 1
    assert ours["final_occupancy"] == pytest.approx(0.2 * 1.052, rel=0.04)
    assert ours["final_distribution"] == pytest.approx(2, rel=0.04)
    assert [ours["eight_modes"], ours["other_modes"]] == pytest.approx([1, 1], rel=0.05)
    assert ours["degenerate_modes"] > 0.5
    assert ours["quantum_unmeasured"] == pytest.approx(claims["quantum_unmeasured"]["paper"], rel=0.04)
    assert 0 < ours["quantum_measured"] < ours["quantum_half_efficiency"] < 1
    assert [Path(file).read_bytes()[:4] for file in result["files"]] == [b"\x89PNG"] * 3


def test_a_figure_that_exists_is_left_alone(tmp_path):
    (tmp_path / "fig3.png").write_text("mine")
    result = cli("paper", "--output", tmp_path)
    assert result.exit_code == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
