import contextlib
import json
import re
import signal
import socket
import subprocess

from harness.processes import accepts, wait_for


def start(trial, *flags):
    trial.begin("cluster", *flags)
    wait_for(lambda: "Ctrl-C" in trial.log() or not trial.running, "the welcome", 90)
    assert trial.running, trial.log()
    return re.findall(r"^server-\d +(\S+)", trial.log(), re.MULTILINE)


def run_what_is_printed(trial):
    outputs = []
    for command in re.findall(r"^  ([^#\s].*)", trial.log(), re.MULTILINE):
        shell = ["bash", "-o", "pipefail", "-c", command]
        done = subprocess.run(shell, env=trial.env, cwd="/", capture_output=True, text=True)
        assert done.returncode == 0, (command, done.stderr)
        outputs.append(done.stdout)
    return outputs


def test_the_printed_commands_work_a_killed_server_returns_and_ctrl_c_cleans_up(trial, cli):
    default_was_free = not accepts(7609)
    servers = start(trial, "--restart-after-s", 1)
    assert (servers[0] == "127.0.0.1:7609") == default_was_free

    ids, _, health, workers, _, owners, trace, _, id_after_the_kill = run_what_is_printed(trial)
    assert len(set(map(int, (ids + id_after_the_kill).split()))) == 4
    assert all(server in workers and server in health for server in servers)
    assert re.fullmatch(r"user:1\tcache-.\nuser:2\tcache-.\n", owners)
    assert "billing" in trace

    wait_for(lambda: "server-2 is starting again" in trial.log(), "the restart")
    back = cli("id", "--server", servers[1], "--timeout-s", 60).stdout
    assert json.loads(cli("decode", "--json", back.strip()).stdout)["worker_id"] == 1

    trial.send(signal.SIGINT)
    assert trial.wait() == 0
    assert "Traceback" not in trial.log()
    assert not trial.leftovers()


def test_the_commands_work_where_the_default_ports_are_taken_and_sigterm_cleans_up(trial):
    with contextlib.ExitStack() as taken:
        for port in (7609, 9990):
            with contextlib.suppress(OSError):  # then it is taken already
                taken.enter_context(socket.create_server(("127.0.0.1", port)))
        assert "127.0.0.1:7609" not in start(trial)
        assert int(run_what_is_printed(trial)[-1]) > 0
    assert trial.stop() == 0
    assert not trial.leftovers()


def test_ctrl_c_during_the_start_cleans_up(trial):
    trial.begin("cluster")
    wait_for(trial.children, "ZooKeeper")
    trial.send(signal.SIGINT)
    assert trial.wait() == 0
    wait_for(lambda: not trial.leftovers(), "the last process to end")
