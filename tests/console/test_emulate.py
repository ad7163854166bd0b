import signal

import pytest

from compatibility.test_surface_2 import assert_fields
from phasecool_sim.emulators.rig import EmulatedRig
from support import cli, cli_json

ANY_PORT = [f"--set=mode.{table}.address=127.0.0.1:0" for table in ("demodulator", "generator")]


def test_faults_come_in_order_of_time_and_ctrl_c_gives_the_true_energy(monkeypatch):
    injected = []

    def inject(rig, kind, length_s):
        injected.append((kind, length_s, rig.now()))
        if kind == "silent":
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(EmulatedRig, "inject", inject)
    still = ["--set=mode.linewidth_hz=0", "--set=mode.simulated.initial_occupancy=5000"]
    result = cli_json("emulate", "redpitaya", *ANY_PORT, *still, "--fault", "silent@0.2+3", "--fault", "drop@0.1")
    assert [fault[:2] for fault in injected] == [("drop", 0.5), ("silent", 3)]
    assert injected[0][2] >= 0.1 and injected[1][2] >= 0.2
    assert result == {"status": "stopped", "modes": [{"name": "particle", "true_occupancy": pytest.approx(5000)}]}
    assert_fields("emulate", result)
    assert_fields("emulate --list-habits", cli_json("emulate", "redpitaya", "--list-habits"))


@pytest.mark.parametrize("fault", ["drop", "drop@soon", "drop@-1", "drop@1+inf"])
def test_a_fault_without_a_usable_time_is_refused(fault):
    result = cli("emulate", "redpitaya", *ANY_PORT, "--fault", fault)
    assert (result.exit_code, "Write drop@5" in result.stderr) == (2, True)
