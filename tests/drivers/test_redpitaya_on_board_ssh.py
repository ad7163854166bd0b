"""Upload, start and clean-up, against OpenSSH on loopback. Its `gcc` stands for the board's, and runs qemu."""

import getpass
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from board_faults import one_axis
from board_rig import MISSING_TOOLS, cool, supervised, write_board_gcc
from board_watching import WatchedRig, wait_for
from phasecool.rig import Rig, WallClock, load_config
from phasecool.runner import Plan
from phasecool_drivers.redpitaya.on_board.installing import Rehearsal, Running, SshBoard
from phasecool_drivers.redpitaya.on_board.layout import Command
from phasecool_drivers.redpitaya.on_board.link import Link
from phasecool_drivers.redpitaya.on_board.runner import BoardRunner

pytestmark = pytest.mark.timeout(900)  # the first has to compile
SSHD = shutil.which("sshd", path="/usr/sbin:/usr/bin")
needs_ssh = pytest.mark.skipif(
    bool(MISSING_TOOLS) or not SSHD, reason="needs Debian's openssh-server, gcc-arm-linux-gnueabihf and qemu-user"
)


@pytest.fixture
def login(tmp_path):
    """Of a server with keys of its own, whose PATH starts with `tmp_path`."""
    for name in ("host", "user"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / name], check=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (tmp_path / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {tmp_path}/host\nAuthorizedKeysFile {tmp_path}/user.pub\n"
        f"AllowUsers {getpass.getuser()}\nPasswordAuthentication no\nKbdInteractiveAuthentication no\nUsePAM no\n"
        f"StrictModes no\nPidFile none\nPermitUserRC no\n"
        f'ForceCommand PATH={tmp_path}:$PATH exec sh -c "$SSH_ORIGINAL_COMMAND"\n'
    )
    if getpass.getuser() == "root":
        Path("/run/sshd").mkdir(exist_ok=True)
    with subprocess.Popen([SSHD, "-D", "-e", "-f", tmp_path / "sshd_config"], stderr=subprocess.PIPE) as server:
        assert b"listening" in (line := server.stderr.readline()), line
        yield {"port": port, "username": getpass.getuser(), "password": None, "key_filename": str(tmp_path / "user")}
        server.terminate()


def board_at(tmp_path, login):
    board = SshBoard("127.0.0.1", **login)
    board.folder = str(tmp_path / "the board's folder")
    return board


@pytest.mark.slow
@needs_ssh
def test_the_program_is_uploaded_started_and_removed(tmp_path, login):
    with WatchedRig(one_axis({"safety.timeout_s": 0.5})) as rig:
        write_board_gcc(tmp_path, rig.config)
        board = board_at(tmp_path, login)
        with supervised(rig.config, board) as (run, _):
            wait_for(lambda: rig.is_driven or run.wait(0))
            assert not run.wait(0), run.result.message
            assert Path(board.folder).stat().st_mode & 0o777 == 0o700
            (occupancy,) = rig.mean_occupancies(rig.first_driven_s + 0.04, rig.first_driven_s + 0.08)
            assert occupancy < rig.config.modes[0].bath_occupancy / 100
        assert run.result.status == "stopped" and not rig.is_driven and not Path(board.folder).exists()
        command = Path(f"/proc/{run.runner.running.pid}/cmdline")
        assert not command.exists() or not command.read_bytes()


@pytest.mark.slow
@needs_ssh
def test_a_refused_login_and_a_failed_link_are_explained_and_drive_nothing(tmp_path, login):
    with WatchedRig(one_axis()) as rig:
        refused, _ = cool(rig.config, board_at(tmp_path, login | {"key_filename": None, "password": "not-this-one"}))
        write_board_gcc(tmp_path, rig.config).write_text("#!/bin/sh\necho 'No space left on device' >&2; exit 1\n")
        unlinked, _ = cool(rig.config, board := board_at(tmp_path, login))
        assert rig.changed_s == 0 and not Path(board.folder).exists()
    assert "the login was refused" in refused.result.message and "not-this-one" not in refused.result.message
    assert "No space left on device" in unlinked.result.message


def test_only_a_server_on_this_pc_is_rehearsed_with():
    def site(address):
        config = load_config(one_axis(), {"mode.demodulator.address": address, "mode.generator.address": address})
        return BoardRunner(Plan(config, 1e-3, ()), Rig(config, WallClock())).site  # which opens nothing

    assert isinstance(site("127.0.0.1:2222"), Rehearsal) and isinstance(site("rp.invalid"), SshBoard)


def test_a_link_reconnects_only_to_the_address_that_it_first_reached(monkeypatch):
    """A board's name often has two addresses. The other's refusal would pass for the program's death."""
    hosts, connect = [], socket.create_connection

    def resolving(place, timeout_s):
        hosts.append(place[0])
        connection = connect(("127.0.0.1", place[1]), timeout_s)
        server.accept()[0].close()
        return connection

    monkeypatch.setattr(socket, "create_connection", resolving)
    with socket.create_server(("127.0.0.1", 0)) as server:
        link = Link("rp.invalid", Running(1, server.getsockname()[1], (0, 0)), 0, 1, 60)
        for _ in range(2):
            with pytest.raises(ConnectionError):
                link.exchange(Command.POLL)
    assert hosts == ["rp.invalid", "127.0.0.1"]
